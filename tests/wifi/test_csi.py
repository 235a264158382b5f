"""The channel as a measurement, against channels that are known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import generators, normal
from rlchest import InputError, receive_wifi
from rlchest.wifi import measurement
from rlchest.wifi.csi import fit_channel
from rlchest.wifi.formats.legacy import NUMEROLOGY
from rlchest.wifi.mac import addresses, aggregate, append_fcs, damaged_subframes, parse_address
from rlchest.wifi.measurement import Wanted
from rlchest.wifi.stream import decode_packets, packets_in
from rlchest.wifi.transmitter import transmit

ONE, OTHER = "02:00:00:00:00:01", "02:00:00:00:00:02"


def frame(rng, length=300, sender=ONE):
    return append_fcs(bytes.fromhex("08000000ffffffffffff" + sender.replace(":", "")) + rng.bytes(length - 20))


def air(rng, sent, taps=((1,),), snr_db=25):
    """``taps`` is (antennas, [streams,] lags)."""
    taps, sent = np.reshape(taps, (len(taps), len(sent), -1)), np.pad(sent, [(0, 0), (300, 300)])
    samples = np.array([sum(np.convolve(*pair) for pair in zip(sent, row, strict=True)) for row in taps])
    return samples + 10 ** (-snr_db / 20) * normal(rng, *samples.shape)


def response(taps, report):
    """(subcarriers, antennas, streams), with the delay at which the packet was found and the streams' cyclic shifts."""
    tones, streams = report.csi.frequencies / 312.5e3, np.shape(taps)[1]
    delays = np.arange(np.shape(taps)[2]) - (report.time * 20e6 - 300) - 8 * np.arange(streams)[:, None]
    phasors = np.exp(-2j * np.pi * tones[:, None, None] * delays / 64)
    return np.einsum("asl,fsl->fas", taps, phasors) * (64 / len(tones) / streams) ** 0.5


def rephased(channel, wanted):
    return channel * np.exp(1j * np.angle(np.vdot(channel, wanted)))


@settings(max_examples=12)
@given(generators, st.sampled_from(["6", "24", "MCS3", "MCS9", "MCS11"]), st.integers(2, 3))
def test_the_channel_has_its_documented_scale_and_about_its_stated_error(rng, rate, antennas):
    sent = transmit(frame(rng, 600), rate)
    taps = normal(rng, antennas, len(sent), 4) * [0.3, 0.2, 0.1, 0.1] + np.eye(antennas, len(sent))[..., None] * [
        1,
        0,
        0,
        0,
    ]
    (report,) = receive_wifi(air(rng, sent, taps, 28), csi=True)
    csi, wanted = report.csi, response(taps, report)
    assert csi.channel.shape == csi.error.shape == (len(csi.times), len(csi.frequencies), antennas, len(sent))
    error, plain = (np.mean(abs(rephased(each, wanted) - wanted) ** 2) for each in (csi.mean, csi.training))
    assert 0.4 < error / csi.mean_error.mean() < 2.5
    assert plain * 10**2.8 == pytest.approx(
        1 / len(sent) if "MCS" in rate else 0.5, rel=0.4
    )  # the noise, over its symbols
    assert error < plain / 8


def test_tones_and_times_are_where_the_standard_puts_them(rng):
    (report,) = receive_wifi(air(rng, transmit(frame(rng, 39), 6)), 10e6, csi=True)
    np.testing.assert_array_equal(report.csi.frequencies, np.r_[-26:0, 1:27] * 156.25e3)
    np.testing.assert_allclose((report.csi.times * 10e6 - 300)[2:], 360 + 80 * np.arange(15), atol=1e-6)
    assert report.evm_db == pytest.approx(-25 - 10 * np.log10(64 / 52), abs=0.7)


@pytest.mark.parametrize(("delay", "level_db"), [(3, -30), (7, -28), (13, -25), (-5, -25)])
def test_a_weak_echo_is_kept(rng, delay, level_db):
    taps = np.zeros((1, 1, 24), complex)
    taps[0, 0, [6, 6 + delay]] = 1, 1j * 10 ** (level_db / 20)
    (report,) = receive_wifi(air(rng, transmit(frame(rng, 1000), 12), taps, 20), csi=True)
    model = np.exp(-2j * np.pi * np.outer(report.csi.frequencies, [0, delay]) / 20e6)
    direct, late = np.linalg.lstsq(model, report.csi.mean[:, 0, 0], rcond=None)[0]
    assert 20 * np.log10(abs(late / direct)) == pytest.approx(level_db, abs=1.2)


@given(generators, st.integers(20, 300), st.booleans())
def test_the_fit_follows_motion_jitter_and_a_channel_that_jumps_between_tones(rng, symbols, jagged):
    tones, times = NUMEROLOGY.tones_in_use, np.arange(symbols)
    paths = normal(rng, 3, 1) * (
        np.exp(-2j * np.pi * np.outer([0, 3, 9], tones) / 64) if not jagged else normal(rng, 3, 52)
    )
    channel = np.exp(2j * np.pi * np.outer(times, [0, 0.004, -0.006])) @ paths
    sent = 1j ** rng.integers(4, size=channel.shape)
    received = channel * sent * np.exp(0.05j * rng.standard_normal((symbols, 1))) + 0.05 * normal(rng, *sent.shape)
    received[symbols // 2] += 2 * normal(rng, 52)  # a pulse
    fit = fit_channel(received[..., None], sent[..., None], 80 * times, NUMEROLOGY, np.zeros(1))
    errors = [rephased(each, wanted) - wanted for each, wanted in zip(fit.channel[..., 0, 0], channel, strict=True)]
    assert np.mean(np.abs(errors) ** 2) < 0.05**2 / 3
    assert fit.noise_var[0] == pytest.approx(0.05**2, rel=0.3)


def test_an_aggregate_with_a_lost_subframe_is_measured_only_where_it_is_verified(rng):
    frames = [frame(rng, 200) for _ in range(3)]
    samples = air(rng, transmit(frames, "MCS1"))
    samples[:, 4500:5200] = normal(rng, 700)
    (report,) = receive_wifi(samples, csi=True)
    assert (report.frames, [len(each) for each in report.bad_frames]) == (frames[::2], [200])
    assert not np.any(abs(report.csi.times * 20e6 - 4850) < 1000)
    assert len(report.csi.times) > 55
    np.testing.assert_allclose(abs(report.csi.channel), (64 / 56) ** 0.5, rtol=0.05)


def test_a_coherent_series_is_steady_and_keeps_the_phase_between_antennas(rng):
    pieces = []
    for n in range(12):
        lags = np.arange(-12, 13) - rng.uniform(-0.5, 0.5)
        late = np.sinc(lags) * np.cos(np.pi * lags / 26) ** 2 * np.exp(2j * np.pi * rng.random())
        taps = [late, 0.7j * late] if n % 2 else [np.roll(late, 2), -late]
        pieces.append(air(rng, transmit(frame(rng, sender=(OTHER, ONE)[n % 2]), 12), taps, 30))
    plain, coherent = (
        np.array([each.csi.mean[..., 0] for each in receive_wifi(np.hstack(pieces), csi=True, coherent=flag)[1::2]])
        for flag in (False, True)
    )
    assert plain.std(axis=0).mean() > 0.3
    assert coherent.std(axis=0).mean() < 0.02
    np.testing.assert_allclose(coherent[..., 1] / coherent[..., 0], plain[..., 1] / plain[..., 0], rtol=1e-4)


def test_only_the_chosen_transmitters_are_measured_and_frames_are_the_same(rng, monkeypatch):
    samples, fits = np.hstack([air(rng, transmit(frame(rng, sender=name), 12)) for name in (ONE, OTHER, ONE)]), []
    monkeypatch.setattr(measurement, "fit_channel", lambda *given: fits.append(1) or fit_channel(*given))
    plain, chosen = receive_wifi(samples), receive_wifi(samples, csi=True, transmitters="02-00-00-00-00-02")
    assert ([each.csi for each in plain], len(fits)) == ([None] * 3, 1)
    assert [each.csi is not None for each in chosen] == [False, True, False]
    assert [each.frames for each in chosen] == [each.frames for each in plain]


@pytest.mark.parametrize("scale", [1e-25, 3e4, 1e25])
def test_csi_is_in_the_scale_of_any_samples(rng, scale):
    samples = air(rng, transmit(frame(rng), 12))
    (unit,), (scaled,) = receive_wifi(samples, csi=True), receive_wifi(scale * samples, csi=True)
    np.testing.assert_allclose(scaled.csi.channel / scale, unit.csi.channel, atol=1e-3)
    np.testing.assert_allclose(scaled.csi.error / scale**2, unit.csi.error, rtol=1e-2)


def test_clean_samples_and_the_shortest_packets_give_csi():
    for rate in (54, "MCS7", "MCS15"):
        (report,) = receive_wifi(np.pad(transmit(append_fcs(b"\xd4"), rate), [(0, 0), (99, 99)]), csi=True)
        assert np.isfinite(report.csi.channel).all()
        assert report.evm_db < -30


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda x, noise: x + 0.3 * noise, "too weak or too distorted for its rate"),
        (lambda x, noise: x + 2 * noise * (np.arange(x.shape[1]) > 1500), "a stronger signal overlaps it"),
        (lambda x, _: np.clip(x.view(float), -0.6, 0.6).view(complex), "clipped"),
    ],
)
def test_a_failed_packet_has_its_bytes_and_its_cause(rng, harm, cause):
    samples = air(rng, transmit(sent := frame(rng, 1000), 54), snr_db=35)
    found = list(packets_in(harm(samples, normal(rng, *samples.shape)), 20e6, None))[:1]
    (report,) = decode_packets(found, 20e6, "em", wanted=Wanted(True, quality=True))
    assert (report.outcome, report.cause, report.csi, report.transmitter) == ("failed", cause, None, None)
    assert (len(report.psdu), report.psdu != sent, report.bad_frames) == (1000, True, [report.psdu])
    assert -25 < report.evm_db < 10


def test_addresses_follow_the_type_of_the_frame():
    rest = "0000" + "0a0b0c0d0e0f" + "030000000001"
    found = {kind: addresses(append_fcs(bytes.fromhex(f"{kind}00{rest}"))) for kind in ("80", "b4", "d4", "0c")}
    to = "0a:0b:0c:0d:0e:0f"
    assert found == {"80": (to, "03:00:00:00:00:01"), "b4": (to, ONE), "d4": (to, None), "0c": (None, None)}
    assert parse_address("0A0B.0C0D.0E0F") == to


@given(generators, st.lists(st.booleans(), min_size=1, max_size=6))
def test_the_damaged_subframes_of_an_aggregate(rng, damage):
    frames = [frame(rng, int(rng.integers(20, 90))) for _ in damage]
    frames = [each[:-1] + bytes([each[-1] ^ bad]) for each, bad in zip(frames, damage, strict=True)]
    assert list(damaged_subframes(aggregate(frames))) == [each for each, bad in zip(frames, damage, strict=True) if bad]


@pytest.mark.parametrize(
    "options", [{"coherent": True}, {"csi": True, "transmitters": "02:00"}, {"csi": True, "transmitters": [5]}]
)
def test_options_that_make_no_sense_are_refused(options):
    with pytest.raises(InputError):
        receive_wifi(np.zeros(9, complex), **options)
