"""The links as a whole: their settings, their frames, their error rates, and bursts through a radio channel."""

import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rlchest import Frame, InputError, demodulate, load_link, modulate, sweep
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.channels.radio import Impairments, RadioChannel
from rlchest.simulation.draws import draw
from rlchest.simulation.papers.ben_slimane import diversity_ber
from rlchest.transfer.framing import Framer

PRESETS = ["alamouti-2x1", "stbc-4x1"]
ESTIMATORS = ["psam-fft", "psam-wiener", "em"]


@pytest.mark.parametrize(
    ("tx", "doppler", "spacing"), [(2, 0.001, 32), (4, 0.001, 32), (2, 1e-4, 128), (4, 0.02, 8), (2, 0.1, 4)]
)
def test_spacing_follows_the_doppler_rate(tx, doppler, spacing):
    assert load_link("alamouti-2x1", tx_antennas=tx, doppler=doppler).layout.spacing == spacing


@pytest.mark.parametrize(
    ("preset", "changes", "reason"),
    [
        ("alamouti-2x1", {"pilot_spacing": 502}, "Nyquist.*every 500 slots; lower pilot_spacing to 500"),
        ("stbc-4x1", {"pilot_spacing": 252}, "504 slots apart.*Nyquist.*to 248"),  # a symbol takes two slots
        ("stbc-4x1", {"doppler": 0.04}, "Nyquist.*lower doppler to 0.03125"),
        ("stbc-4x1", {"pilot_spacing": 30}, "multiple of 4"),
        ("stbc-4x1", {"pilot_spacing": 4}, "from 8"),
        ("alamouti-2x1", {"tx_antennas": 3}, "2 or 4"),
        ("alamouti-2x1", {"blocks": 7}, "must divide"),
        ("alamouti-2x1", {"doppler": 1e-6}, "shorter, by changing blocks"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(preset, changes, reason):
    with pytest.raises(InputError, match=reason):
        load_link(preset, **changes)


def test_a_frame_is_as_the_manual_describes(rng):
    link = load_link("alamouti-2x1")
    messages = rng.integers(2, size=(4, link.message_bits), dtype=np.uint8)
    by_block = link.constellation.map(link.block_code.encode(messages))
    data = iter(by_block[n % 4, n // 4] for n in range(1920))
    signs = np.unpackbits(np.frombuffer(hashlib.shake_128(b"rlchest stbc pilots").digest(9), np.uint8))
    slots = []
    for n in range(1025):
        a, b = (next(data), next(data)) if n % 16 else [-1 if signs[n // 16] else 1] * 2
        slots += [[a, b], [-np.conj(b), np.conj(a)]]
    np.testing.assert_array_equal(link.transmit(messages[None])[0], slots)


def test_closed_form_matches_the_textbook():
    """BPSK over two branches, in Proakis's form; and the 8-PSK thresholds of an independent simulation."""
    mu = np.sqrt(5 / 6)  # each branch has half of 10 dB
    assert diversity_ber(load_link("alamouti-2x1", modulation="bpsk"), 10) == pytest.approx(
        ((1 - mu) / 2) ** 2 * (2 + mu)
    )
    for preset, snr_db in zip(PRESETS, ([15.8, 21.6], [10.7, 14.8]), strict=True):
        np.testing.assert_allclose(diversity_ber(load_link(preset), np.array(snr_db)), [1e-2, 1e-3], rtol=0.04)


@pytest.mark.parametrize(("preset", "snr_db", "fft_ratio"), [("alamouti-2x1", 16, 2.77), ("stbc-4x1", 10, 1.91)])
def test_error_rates_in_the_papers_set_up(preset, snr_db, fft_ratio):
    """``fft_ratio`` is an independent simulation's. The others may lose what 0.8 and 0.4 dB cost the closed form."""
    results = sweep(preset, [*ESTIMATORS, "genie", "perfect"], [snr_db], frames=256, workers=1)
    ber = {point.estimator: point.ber for point in results.points}
    exact = diversity_ber(load_link(preset), snr_db - np.array([0, 0.4, 0.8]))
    assert ber["perfect"] == pytest.approx(exact[0], rel=0.1)
    assert ber["psam-fft"] / ber["perfect"] == pytest.approx(fft_ratio, rel=0.08)
    assert ber["psam-wiener"] / ber["perfect"] < exact[2] / exact[0]
    assert ber["em"] / ber["perfect"] < exact[1] / exact[0]
    assert ber["genie"] < ber["em"] < 0.95 * ber["psam-wiener"]


def test_each_receive_antenna_adds_its_diversity():
    results = sweep("alamouti-2x1", ["em", "perfect"], [6], frames=64, workers=1, rx_antennas=3)
    for point in results.points:
        assert point.ber == pytest.approx(diversity_ber(load_link(results.link), 6), rel=0.15)


def test_further_passes_mend_blocks():
    results = sweep("stbc-4x1", ["em", "em:passes=3"], [2], frames=64, workers=1, code="turbo")
    once, thrice = results.points
    assert thrice.block_errors < 0.8 * once.block_errors
    assert thrice.nmse_db < once.nmse_db - 1


@given(
    preset=st.sampled_from(PRESETS),
    estimator=st.sampled_from(ESTIMATORS),
    modulation=st.sampled_from(["bpsk", "qpsk", "8psk", "16qam", "64qam"]),
    code=st.sampled_from([("turbo", "1/2"), ("turbo", "1/3"), ("convolutional", "1/2"), ("none", "1/2")]),
    rx=st.integers(1, 5),
    spacing=st.sampled_from([12, 32]),
    gain=st.sampled_from([1e-15, 1, 1e15]),
)
def test_any_link_decodes_at_any_gain(preset, estimator, modulation, code, rx, spacing, gain):
    changes = {"modulation": modulation, "code": code[0], "code_rate": code[1], "pilot_spacing": spacing}
    link = load_link(preset, estimator=estimator, rx_antennas=rx, **changes)
    drawn = draw(link, 2, np.random.default_rng(rx), "jakes:0.0002")
    reception = link.receive(gain * drawn.received(link.noise_var(45)))
    np.testing.assert_array_equal(reception.bits, drawn.messages)
    assert reception.crc_ok.all()
    np.testing.assert_allclose(reception.channel / gain, drawn.reference, atol=0.08)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("rx", [1, 2])
def test_a_frames_result_does_not_depend_on_its_batch(estimator, rx, rng):
    link = load_link("alamouti-2x1", estimator=estimator, rx_antennas=rx, passes=3)
    drawn = draw(link, 9, rng)
    received = np.array([drawn.received(link.noise_var(2 * n - 3))[n] for n in range(9)])
    received[3], received[4], received[5, 100] = 0, np.nan, np.inf
    together = link.receive(received)
    assert 0 < together.crc_ok.sum() < 28
    assert not together.crc_ok[3:5].any()
    for n in range(len(received)):
        for alone, whole in zip(link.receive(received[n : n + 1]), together, strict=True):
            assert np.isfinite(alone).all()
            np.testing.assert_array_equal(alone[0], whole[n])


def test_an_interferer_and_a_dead_antenna_are_whitened_away(rng):
    link = load_link("alamouti-2x1", rx_antennas=4)
    drawn = draw(link, 16, rng)
    received = drawn.received(link.noise_var(15))
    received += 4 * complex_normal(rng, (16, link.slots, 1)) * complex_normal(rng, (16, 1, 4))  # 9 dB over the signal
    received[:, :, 0] = 0
    assert link.receive(received).crc_ok.all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("preset", "modulation"), [("alamouti-2x1", "8psk"), ("stbc-4x1", "64qam")])
def test_bursts_survive_fading_and_offsets(preset, modulation, estimator, rng):
    link = load_link(preset, modulation=modulation, estimator=estimator)
    frames = [Frame(rng.bytes(Framer(link).capacity), sequence=n) for n in range(8)]
    samples = modulate(link, frames)
    assert abs(samples).max() < 1
    channel = RadioChannel(link, Impairments(snr=20, fading="jakes:0.001", cfo=7e3, clock_ppm=20, delay=33.3))
    reports = demodulate(link, np.hstack([channel.push(samples), channel.finish()]))
    assert [report.frame for report in reports if report.frame] == frames
    assert np.mean([report.snr_db for report in reports if report.frame]) == pytest.approx(20, abs=1.5)
