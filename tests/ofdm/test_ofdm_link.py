import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import j0

from rlchest import InputError, load_link
from rlchest.links.ofdm.link import OfdmLink
from rlchest.simulation.channels.multipath import MultipathStream
from rlchest.simulation.channels.profiles import parse_multipath
from rlchest.simulation.draws import draw, random_messages

SMALL = load_link("mu-ofdm-4", resource_blocks=3)


@settings(max_examples=20)
@given(
    tx_antennas=st.integers(1, 9),
    multi_user=st.booleans(),
    resource_blocks=st.integers(1, 4),
    blocks=st.integers(1, 3),
    modulation=st.sampled_from(["bpsk", "qpsk", "8psk", "16qam", "64qam"]),
    code_rate=st.sampled_from(["1/2", "1/3"]),
    estimator=st.sampled_from(["lmmse", "rl", "em", "em-select", "em-select-paper", "perfect", "genie"]),
)
def test_any_shape_of_link_carries_its_bits(**fields):
    fields["multi_user"] &= fields["tx_antennas"] > 1
    link = OfdmLink(rx_antennas=fields["tx_antennas"] + 1, **fields)
    drawn, noise_var = draw(link, 1, np.random.default_rng(0), "epa"), link.noise_var(35)
    reception = link.receive(drawn.received(noise_var), drawn.truth(noise_var))
    np.testing.assert_array_equal(reception.bits, drawn.messages)
    assert reception.crc_ok.all()
    assert np.mean(abs(reception.channel - drawn.reference) ** 2) < 0.01 * np.mean(abs(drawn.reference) ** 2)


@pytest.mark.parametrize("estimator", OfdmLink.estimators)
def test_a_frames_result_depends_on_neither_its_batch_nor_broken_neighbours(estimator, rng):
    link = SMALL.replace(estimator=estimator)
    received = draw(link, 8, rng).received(link.noise_var(1))
    received[0], received[1], received[2, 40:90] = 0, np.nan, np.inf
    together = link.receive(received)
    assert not together.crc_ok[:2].any()
    assert together.crc_ok.any()
    assert np.isfinite(together.channel).all()
    assert np.isfinite(together.snr_db).all()
    for n in range(len(received)):
        for alone, shared in zip(link.receive(received[n : n + 1]), together, strict=True):
            np.testing.assert_array_equal(alone[0], shared[n])


@pytest.mark.parametrize("scale", [2.0**-30, 2.0**30])
def test_the_level_changes_nothing(scale, rng):
    # Powers of two add no rounding, which could tip the decoder's integers on a codeword that it cannot decode.
    received = draw(SMALL, 2, rng).received(SMALL.noise_var(8))
    usual, scaled = SMALL.receive(received), SMALL.receive(received * scale)
    np.testing.assert_array_equal(scaled.bits, usual.bits)
    np.testing.assert_array_equal(scaled.channel / scale, usual.channel)


def test_only_multi_user_detection_removes_strong_interferers(rng):
    link = SMALL.replace(rx_antennas=4, interference=60)
    received = draw(link, 8, rng).received(link.noise_var(10))
    passed = {
        name: link.replace(detector=name).receive(received).crc_ok.mean()
        for name in ("single-user", "mmse-pic", "mmse-sic", "map")
    }
    assert passed == {"single-user": 0, "mmse-pic": 1, "mmse-sic": 1, "map": 1}


@pytest.mark.parametrize(("layers", "gain", "sir_db"), [(4, 2.5, 5.4), (8, 3.3, 7.0), (16, 4.1, 7.2)])
def test_feedback_gives_the_expected_beam_gain(layers, gain, sir_db, rng):
    power = np.mean(abs(draw(load_link(f"mu-ofdm-{layers}"), 400 // layers, rng).channel) ** 2, axis=(0, 1, 2)) / layers
    assert power[0] == pytest.approx(gain, rel=0.08)
    assert 10 * np.log10(power[0] / power[1:].sum()) == pytest.approx(sir_db, abs=0.4)


def test_other_users_send_codewords_that_differ_from_frame_to_frame(rng):
    data = draw(SMALL, 2, rng).symbols[:, SMALL.resource_grid.is_data].swapaxes(1, 2).reshape(8, -1)
    decoded = SMALL.block_code.decode(np.ascontiguousarray(data).view(np.float32))
    assert decoded.crc_ok.all()
    assert len({bits.tobytes() for bits in decoded.bits}) == 8


def test_a_frame_is_sent_alike_in_any_batch(rng):
    messages = random_messages(SMALL, 3, rng)
    np.testing.assert_array_equal(SMALL.transmit(messages)[2], SMALL.transmit(messages[2:])[0])


def test_the_profiles_are_the_standards(data):
    table = np.genfromtxt(data / "profiles" / "lte_taps.csv", delimiter=",", names=True, dtype=None, encoding="utf8")
    for name in ("EPA", "EVA", "ETU"):
        rows, profile = table[table["model"] == name], parse_multipath(name)
        np.testing.assert_allclose(profile.delays, 1e-9 * rows["delay_ns"])
        np.testing.assert_allclose(
            profile.powers / profile.powers[0], 10 ** ((rows["power_db"] - rows["power_db"][0]) / 10)
        )


def test_the_stream_fades_with_the_profiles_correlation_however_it_is_pushed():
    rate, period = 3.84e6, 64
    impulses = (np.arange(40 * period) % period == 0).astype(np.complex64)[None]
    whole, pieces = (
        MultipathStream(parse_multipath("etu:2000"), np.random.default_rng(0), rate, 64, 1) for _ in range(2)
    )
    heard = whole.push(impulses)
    parts = [pieces.push(part) for part in np.split(impulses, [0, 1, 700, 701], axis=1)]
    np.testing.assert_allclose(np.hstack(parts), heard, atol=1e-5)

    response, etu = (
        np.fft.fftshift(np.fft.fft(heard.reshape(64, -1, period)), axes=2)[..., 10:-10],
        parse_multipath("etu"),
    )
    for tones, times in ((0, 0), (3, 0), (0, 8), (5, 4)):
        measured = np.mean(response[:, times:, tones:] * response[:, : 40 - times, : 44 - tones].conj())
        across = abs(np.exp(-2j * np.pi * tones * rate / period * etu.delays) @ etu.powers)
        assert abs(measured) == pytest.approx(across * j0(2 * np.pi * 2000 * times * period / rate), abs=0.08)


@pytest.mark.parametrize("text", ["eva:", "eva:fast", "epa:-1", "etu:nan", "eva:1e9"])
def test_a_bad_doppler_is_refused(text):
    with pytest.raises(InputError, match="DOPPLER_HZ"):
        parse_multipath(text)


@pytest.mark.parametrize(
    ("preset", "changes", "cause"),
    [
        ("mu-ofdm-4", {"tx_antennas": 1}, "a layer for each user"),
        ("mu-ofdm-4", {"tx_antennas": 17}, "from 1 to 16"),
        ("ofdm-2x2", {"estimator": "em-single"}, "has none"),
        ("ofdm-2x2", {"detector": "single-user"}, "has none"),
        ("mu-ofdm-16", {"detector": "map"}, "symbol vectors"),
        ("ofdm-2x2", {"rx_antennas": 64, "blocks": 32}, "too large"),
    ],
)
def test_fields_that_do_not_fit_are_refused(preset, changes, cause):
    with pytest.raises(InputError, match=cause):
        load_link(preset, **changes)
