"""The packet search, and the estimate of DC."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import find_packets, generators, normal
from rlchest.errors import InputError
from rlchest.simulation.channels.vehicular import VehicularStream
from rlchest.wifi.search.dc import estimate_dc
from rlchest.wifi.search.short_training import LATENCY, PacketSearch
from rlchest.wifi.transmitter import transmit


def train(rng, count, snr_db, *, gap=300, rate=12, offset=0.0):
    """Samples (1, n) that start with a packet, and each L-LTF's position."""
    packet = np.pad(transmit(rng.bytes(20), rate).sum(0), (0, gap))
    samples = np.tile(packet, count) * np.exp(2j * np.pi * offset * np.arange(count * len(packet)))
    return (samples + normal(rng, len(samples)) * 10 ** (-snr_db / 20))[None], 160 + len(packet) * np.arange(count)


def misses(detections, positions, early=1, late=1):
    errors = np.array([each.position for each in detections])[:, None] - positions
    return np.sum(~((errors >= -early) & (errors <= late)).any(0))


def test_every_packet_of_the_public_captures_is_found_and_nothing_else(captures):
    for name, (samples, known) in captures.items():
        starts, found = np.unique([each["start"] for each in known]), find_packets(samples.sum(0)[None])
        assert misses(found, starts + 160, early=3) == 0, name
        assert len(found) == len(starts), name


def test_nothing_is_found_in_lte(data):
    for name, kind in (("rtlsdr_cu8", "u1"), ("maia_ci16", "<i2")):
        samples = np.fromfile(data / "sigmf" / f"{name}.sigmf-data", kind).astype(np.float32).view(np.complex64)
        assert find_packets(samples[None]) == []


def test_nothing_is_found_in_noise_silence_tones_or_data(rng):
    noise = normal(rng, 1, 500_000)
    tone = np.exp(0.4j * np.arange(noise.size))[None]
    data = np.hstack([transmit(rng.bytes(4000), rate)[:, 400:] for rate in (6, 12, 54)])
    for samples in (noise, 0 * noise, 0 * noise + 0.3, tone, noise + 3 * tone, data):
        assert find_packets(samples) == []


@pytest.mark.parametrize("offset", [0, 0.0078, -0.0225, 0.03])  # half a tone; 450 and 600 kHz at 20 MS/s
def test_at_0_db_with_dc_it_finds_the_packets_and_their_carrier(rng, offset):
    samples, positions = train(rng, 200, 0, offset=offset)
    found = find_packets(samples + 2j)
    assert len(found) == 200
    assert misses(found, positions) <= 1
    assert np.sqrt(np.mean([(each.offset - offset) ** 2 for each in found])) < 3.2e-4  # the L-LTF alone gives 3.5e-4
    assert np.mean([each.strength for each in found]) == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize(("rate", "antennas"), [(6, 1), ("mcs8", 2)])
def test_on_the_highway_the_position_lies_among_the_echoes(rng, rate, antennas):
    sent = np.pad(transmit(rng.bytes(14), rate), ((0, 0), (0, 300)))
    roads = (VehicularStream("highway-nlos", rng, rx_antennas=antennas, tx_antennas=len(sent)) for _ in range(100))
    samples = np.hstack([road.push(sent) for road in roads])
    positions = 160 + VehicularStream.delay + sent.shape[1] * np.arange(100)
    assert misses(find_packets(samples + normal(rng, *samples.shape)), positions, early=4, late=7) <= 1


@given(generators, st.integers(1, 4), st.sampled_from([1e-9, 1, 1e9]))
def test_neither_pieces_nor_scale_change_the_detections(rng, antennas, scale):
    samples, positions = train(rng, 14, 10, gap=12, offset=0.02)
    samples = (normal(rng, antennas, 1) @ samples + 0.01 * normal(rng, antennas, samples.size)) * scale
    search, cuts = PacketSearch(antennas), np.sort(rng.integers(0, samples.shape[1], 40))
    flushed = np.pad(samples, [(0, 0), (0, LATENCY)])
    pieces = [each for piece in np.split(flushed, cuts, axis=1) for each in search.push(piece)]
    assert pieces == find_packets(samples)
    assert (len(pieces), misses(pieces, positions)) == (14, 0)


def test_a_packet_is_reported_within_the_latency(rng):
    for lead in range(16):
        samples = np.pad(transmit(rng.bytes(100), 6), ((0, 0), (lead, 0)))
        assert [each.position for each in PacketSearch().push(samples[:, : lead + 160 + LATENCY])] == [lead + 160]


@pytest.mark.parametrize("rate", ["mcs0", "mcs7", "mcs12"])
def test_ht_training_is_not_a_packet(rng, rate):
    samples, positions = train(rng, 48, 20, rate=rate)
    found = find_packets(samples)
    assert (len(found), misses(found, positions, early=2)) == (48, 0)


def test_a_short_training_field_may_be_cut_or_covered(rng):
    packet, other = transmit(rng.bytes(14), 24), 3 * transmit(rng.bytes(300), 6)
    assert [each.position for each in find_packets(packet[:, 150:])] == [10]
    start = other.shape[1] - 150
    samples = np.pad(other, ((0, 0), (0, packet.shape[1] - 150)))
    samples[:, start:] += packet * np.exp(2j * np.pi * 0.02 * np.arange(packet.shape[1]))
    _, covered = find_packets(samples + 0.1 * normal(rng, *samples.shape))
    assert (covered.position, covered.offset) == (start + 160, pytest.approx(0.02, abs=1e-4))


def test_weak_packets_are_found_between_strong_ones_and_beside_a_tone(rng):
    weak, strong = transmit(rng.bytes(14), 6), 100 * transmit(rng.bytes(300), 6)
    pair = np.pad(np.hstack([strong, np.zeros((1, 12)), weak]), ((0, 0), (0, 50)))
    positions = strong.shape[1] + 172 + pair.shape[1] * np.arange(30)
    samples = np.tile(pair, 30) + 0.8 * normal(rng, 30 * pair.shape[1])
    assert misses(find_packets(samples), positions) == 0
    samples, positions = train(rng, 50, 6)
    assert misses(find_packets(samples + np.exp(0.9j * np.arange(samples.size))), positions) == 0


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
def test_a_bad_sample_costs_at_most_the_packet_that_it_touches(rng, value):
    samples, positions = train(rng, 5, 10, gap=12)
    samples[0, [positions[1] + 80, positions[2] - 165, positions[3] - 100]] = value
    found = find_packets(samples)
    assert misses(found, np.delete(positions, 1)) == 0
    assert all(abs(each.offset) < 1e-3 for each in found)


@pytest.mark.parametrize("offset", [0, 0.004, 1 / 64, -0.0225, 0.03])
def test_dc_is_measured_without_the_signal(rng, offset):
    samples, _ = train(rng, 1, 40, gap=0, offset=offset)
    dc = np.array([0.7 - 0.7j, 0.1])
    samples = np.array([[1], [1j]]) * samples + dc[:, None]
    np.testing.assert_allclose(estimate_dc(samples, 160, offset, samples.shape[1]), dc, atol=0.003)
    np.testing.assert_allclose(estimate_dc(1e-9 * samples, 160, offset) * 1e9, dc, atol=0.003)
    samples[0, 200] = np.nan
    np.testing.assert_allclose(estimate_dc(samples, 160, offset), dc, atol=0.003)
    assert estimate_dc(samples[:, :100], 160, offset).tolist() == [0, 0]


def test_bad_input_is_refused():
    for attempt in (
        lambda: PacketSearch(0),
        lambda: PacketSearch(2).push(np.zeros((1, 9))),
        lambda: find_packets(np.zeros(9)),
    ):
        with pytest.raises(InputError):
            attempt()
