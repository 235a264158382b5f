"""From samples to frames."""

import threading
import tracemalloc
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

from helpers import generators, normal
from rlchest import InputError, receive_wifi
from rlchest.recordings import open_recording
from rlchest.simulation.channels.vehicular import VehicularStream
from rlchest.wifi import receiver, stream, transmitter
from rlchest.wifi.demodulation import to_tones
from rlchest.wifi.formats import ht, legacy
from rlchest.wifi.formats.layouts import data_layout
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.formats.table import RATES
from rlchest.wifi.loop import LoopDecoder, only_fades
from rlchest.wifi.mac import aggregate, append_fcs, crc8
from rlchest.wifi.search.finder import PacketFinder
from rlchest.wifi.transmitter import modulate, transmit

FORMATS = [(name, guard) for name, rate in RATES.items() for guard in (False, True)[: 1 + rate.ht]]


def frame(rng, length=100):
    return append_fcs(rng.bytes(length - 4))


def air(rng, packets, snr_db=30, gap=200):
    samples = np.hstack([np.pad(packet, [(0, 0), (gap, 0)]) for packet in packets])
    return samples + 10 ** (-snr_db / 20) * normal(rng, *samples.shape)


def frames_in(samples, **options):
    return [each for report in receive_wifi(samples, **options) for each in report.frames]


def with_clock(samples, ppm):
    """As a receiver whose clock is fast by so much samples them, by a windowed sinc."""
    times = np.arange(samples.shape[1] + 20) / (1 + 1e-6 * ppm)
    places = np.rint(times).astype(int)[:, None] + np.arange(-32, 33)
    taps = np.sinc(times[:, None] - places) * np.cos(np.pi * (times[:, None] - places) / 66) ** 2
    return np.sum(np.pad(samples, [(0, 0), (32, 100)])[:, places + 32] * taps, axis=2)


@pytest.mark.parametrize(("rate", "short_guard"), FORMATS)
def test_every_format_crosses_echoes_between_imperfect_radios(rate, short_guard, rng):
    sent, streams = frame(rng, 400), RATES[rate].streams
    samples = np.pad(transmit(sent, rate, short_guard=short_guard), [(0, 0), (100, 10)])
    samples = np.array([[1, 0.5j], [-0.4, 0.9]])[:streams, :streams] @ (samples + 0.4j * np.roll(samples, 2, axis=1))
    samples = air(rng, [with_clock(samples, 60)], 35)
    (report,) = receive_wifi(samples * np.exp(2j * np.pi * 450e3 / 20e6 * np.arange(samples.shape[1])) + 0.7 - 0.7j)
    assert (report.frames, report.rate.lower(), report.packet.short_guard) == ([sent], rate, short_guard)
    assert report.frequency_offset == pytest.approx(450e3, abs=1500)
    assert report.time == pytest.approx(300 / 20e6, abs=4 / 20e6)


def test_the_longest_packet_is_followed_through_eleven_samples_of_clock_drift(rng):
    sent = frame(rng, 4095)
    (report,) = receive_wifi(air(rng, [with_clock(transmit(sent, 6), -100)], 6))
    assert report.frames == [sent]
    assert (report.clock_offset, report.snr_db) == (pytest.approx(-100, abs=1), pytest.approx(6, abs=0.3))


def test_phase_noise(rng):
    sent = [frame(rng, 600) for _ in range(4)]
    samples = air(rng, [transmit(each, 48) for each in sent], 26)
    assert frames_in(samples * np.exp(1j * np.cumsum(rng.normal(0, 0.008, samples.shape[1])))) == sent


@pytest.mark.parametrize(("bandwidth", "up", "down"), [(20e6, 5, 4), (10e6, 3, 1), (5e6, 24, 25)])
def test_other_sample_rates(bandwidth, up, down, rng):
    sent = frame(rng)
    samples = resample_poly(air(rng, [transmit(sent, 36)]), up, down, axis=1)
    assert frames_in(samples, bandwidth=bandwidth, sample_rate=bandwidth * up / down) == [sent]


def test_every_packet_of_the_public_recordings(captures, rng):
    for name, (samples, packets) in captures.items():
        found = [(len(each), f"{zlib.crc32(each[:-4]):08x}") for each in frames_in(samples)]
        assert found == [(packet["length"], packet["crc32"]) for packet in packets], name


def test_noise_gives_no_frame(rng):
    assert frames_in(normal(rng, 2_000_000)) == []


@pytest.mark.parametrize("name", ["rtlsdr_cu8", "maia_ci16"])
def test_lte_gives_no_frame(name, data):
    with open_recording([data / "sigmf" / f"{name}.sigmf-meta"]) as recording:
        assert frames_in(recording.read(recording.samples)) == []


def on_the_highway(rng, rate, count, snr_db, antennas=1, length=500):
    sent, streams = [frame(rng, length) for _ in range(count)], RATES[rate].streams
    roads = (VehicularStream("highway-nlos", rng, rx_antennas=antennas, tx_antennas=streams) for _ in sent)
    faded = [road.push(np.pad(transmit(each, rate), [(0, 0), (0, 40)])) for road, each in zip(roads, sent, strict=True)]
    return sent, air(rng, faded, snr_db)


@pytest.mark.parametrize(("rate", "antennas", "length"), [("12", 1, 500), ("mcs9", 2, 1000)])
def test_data_as_pilots_holds_the_highway_and_the_report_says_what_pilots_alone_give(rate, antennas, length, rng):
    sent, samples = on_the_highway(rng, rate, 8, 11, antennas, length)
    reports, alone = receive_wifi(samples, 10e6), frames_in(samples, bandwidth=10e6, estimator="lmmse")
    assert [each for report in reports for each in report.frames] == sent
    assert sum(report.from_pilots for report in reports) == len(alone) <= 4


def test_sta_lies_between_least_squares_and_em(rng):
    _, samples = on_the_highway(rng, "12", 12, 8)
    ls, sta, rl, em = (len(frames_in(samples, bandwidth=10e6, estimator=name)) for name in ("ls", "sta", "rl", "em"))
    assert ls + 3 < sta < min(rl, em)


def test_a_bad_subframe_costs_no_other_of_its_aggregate(rng):
    sent = [frame(rng, 300) for _ in range(5)]
    psdu = bytearray(aggregate(sent))
    psdu[700] ^= 1
    samples = air(rng, [modulate(Packet(RATES["mcs4"], len(psdu), aggregate=True), bytes(psdu))])
    assert frames_in(samples) == sent[:2] + sent[3:]


@pytest.mark.parametrize("damage", ["lying header", "cut", "nan", "gap", "infinite preamble"])
def test_a_damaged_packet_costs_no_other(damage, rng):
    before, after, victim = frame(rng), frame(rng), transmit(frame(rng, 300), 12)
    match damage:
        case "lying header":
            victim[:, :400] = transmit(bytes(4095), 6)[:, :400]
        case "cut":
            victim = victim[:, :1000]
        case "nan":
            victim[:, 500:] = np.nan
        case "gap":
            victim = np.delete(victim, np.s_[900:1313], axis=1)
        case _:
            victim[:, 200:320] = np.inf
    assert frames_in(air(rng, [transmit(before, 24), victim, transmit(after, 24)], gap=12)) == [before, after]


def test_headers_that_all_lie_do_not_multiply_the_memory(rng):
    opening = transmit(bytes(10_000), "mcs0")[:, :800]
    samples, finder = air(rng, [opening] * 100).astype(np.complex64), PacketFinder(1)
    finder.push(samples[:, :10_000])
    tracemalloc.start()
    packets = finder.push(samples[:, 10_000:]) + finder.finish()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [each.header.length for each in packets] == [10_000] * 100
    assert len({id(each.samples.base) for each in packets}) == 1
    assert peak < 4 * samples.nbytes  # one buffer, with room to grow


def test_one_nan_erases_just_its_symbol(rng):
    sent = frame(rng)
    samples = air(rng, [transmit(sent, 6)], gap=0)
    samples[:, -40] = np.nan  # the last symbol holds only the tail and the pad
    assert frames_in(samples) == [sent]


@pytest.mark.parametrize(("name", "bit"), [("40 MHz", 7), ("STBC", 28), ("LDPC", 30), ("MCS above 15", 5)])
def test_a_format_that_is_not_decoded_is_named(name, bit, rng, monkeypatch):
    def altered(packet, plain=ht.signal_field):
        field = plain(packet) % (1 << 34) | 1 << bit
        return field | crc8(field, 34) << 34

    monkeypatch.setattr(ht, "signal_field", altered)
    assert [report.outcome for report in receive_wifi(air(rng, [transmit(frame(rng), "MCS2")]))] == [name]


def test_vht_and_too_many_streams_are_named(rng):
    sent = frame(rng)
    packet = Packet(RATES["6"], len(sent))
    grid = transmitter.data_grid(packet, sent)
    grid[4, legacy.NUMEROLOGY.is_data] *= 1j  # VHT-SIG-A's second symbol
    tones = np.zeros(64, complex)
    tones[legacy.NUMEROLOGY.tones] = grid[4, :, 0]
    vht = transmit(sent, 6)
    vht[0, 480:560] = np.fft.ifft(tones)[np.arange(-16, 64)] * 64 / 52**0.5
    reports = receive_wifi(air(rng, [vht, transmit(sent, "MCS8").sum(axis=0, keepdims=True)]))
    assert [report.outcome for report in reports] == ["VHT", "more streams than antennas"]


@pytest.mark.parametrize(
    ("length", "bandwidth", "name"), [(100, 20e6, "HE"), (101, 20e6, "HE"), (102, 20e6, "EHT"), (102, 10e6, "802.11bd")]
)
def test_a_repeated_signal_field_is_named(length, bandwidth, name, rng):
    packets = [transmit(frame(rng, length), 6) for _ in range(10)]
    for packet in packets:
        packet[:, 400:480] = packet[:, 320:400]
    assert [report.outcome for report in receive_wifi(air(rng, packets, 4), bandwidth)] == [name] * 10


@pytest.mark.parametrize(
    ("rate", "name"), [("MCS3", "greenfield"), ("MCS9", "greenfield + more streams than antennas")]
)
def test_greenfield_is_named(rate, name, rng):
    """It has HT-SIG straight after the training. Both formats begin with the same two polarities of the pilots."""
    packet = np.delete(transmit(frame(rng), rate)[:1], np.s_[320:400], axis=1)
    assert [report.outcome for report in receive_wifi(air(rng, [packet], 10))] == [name]


@pytest.mark.parametrize(
    ("file", "bandwidth", "rate", "name"),
    [
        ("ni_he20_mcs0", 20e6, 25e6, "HE"),
        ("ublox_11bd_draft", 10e6, 10e6, "802.11bd"),
        ("tgac_vht20", 20e6, 20e6, "VHT"),
    ],
)
def test_other_peoples_newer_formats_are_named(file, bandwidth, rate, name, data):
    samples = np.fromfile(data / "wifi" / "formats" / f"{file}.ci16", "<i2").astype("f4").view("c8")
    assert {report.outcome for report in receive_wifi(samples, bandwidth, rate)} == {name}


@settings(max_examples=5)
@given(generators, st.lists(st.integers(0, 300_000), max_size=6))
def test_packets_are_cut_out_alike_however_the_samples_come(rng, cuts):
    packets = [transmit(frame(rng, length), 6) for length in (14, 4000, 200)]
    samples = np.hstack([air(rng, packets[:1], gap=0), air(rng, packets[1:], gap=100_000)]).astype(np.complex64)
    whole, finder = PacketFinder(1), PacketFinder(1)
    found = [packet for piece in np.split(samples, sorted(cuts), axis=1) for packet in finder.push(piece)]
    found, wanted = found + finder.finish(), whole.push(samples) + whole.finish()
    assert [each.header.length for each in found] == [14, 4000, 200]
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_array_equal(ours.samples, theirs.samples)


@pytest.mark.parametrize(
    ("options", "cause"), [({"bandwidth": 40e6}, "no bandwidth"), ({"sample_rate": 1e7}, "cannot carry")]
)
def test_rates_that_do_not_fit_are_refused(options, cause, rng):
    with pytest.raises(InputError, match=cause):
        receive_wifi(normal(rng, 1000), **options)


@settings(max_examples=10)
@given(generators, st.sampled_from(["6", "mcs9"]), st.floats(-0.03, 0.03), st.sampled_from([0.0, -2e-4, 7e-5]))
def test_the_tones_are_those_of_numpys_fft(rng, rate, carrier, clock):
    packet = Packet(RATES[rate], int(rng.integers(1, 600)))
    layout, samples, dc = data_layout(packet), normal(rng, 2, packet.samples + 9), normal(rng, 2)
    starts = 160 + layout.starts * (1 + clock)
    windows = np.rint(starts - 6).astype(int)
    level = (samples - dc[:, None]) * np.exp(-2j * np.pi * carrier * np.arange(samples.shape[1]))
    wanted = np.fft.fft(level[:, windows[:, None] + np.arange(64)], norm="ortho")[..., layout.tones]
    wanted *= np.exp(2j * np.pi * np.outer(starts - windows, layout.tones) / 64)
    np.testing.assert_allclose(
        to_tones(samples, layout, 6.0, carrier, dc.astype(np.complex64), clock), wanted, atol=1e-4
    )


def test_a_packet_that_passes_at_once_pays_for_no_loop(rng, monkeypatch):
    monkeypatch.setattr(receiver, "GridFrame", None)
    sent = [frame(rng, 300) for _ in range(3)]
    assert frames_in(air(rng, [transmit(*each) for each in zip(sent, (6, 54, "mcs5"), strict=True)])) == sent


@settings(max_examples=4)
@given(generators, st.integers(1, 2), st.sampled_from([0, 10, 30]))
def test_steady_tones_over_the_packets_are_removed_however_the_samples_come(rng, antennas, above_db):
    sent = [frame(rng, 400) for _ in range(6)]
    samples = air(rng, [np.tile(transmit(each, 36), (antennas, 1)) for each in sent], 25, gap=1100)
    for size in (10 ** (above_db / 20), 1):
        samples += size * np.exp(
            2j * np.pi * (rng.random((antennas, 1)) + rng.uniform(0.01, 0.99) * np.arange(samples.shape[1]))
        )
    finder, cuts = PacketFinder(antennas), np.sort(rng.integers(samples.shape[1], size=9))
    found = [each for piece in np.split(samples, cuts, axis=1) for each in finder.push(piece)] + finder.finish()
    assert [each for packet in found for each in receiver.decode_packet(packet).frames] == sent
    for ours, whole in zip(found, stream.packets_in(samples, 20e6, None), strict=True):
        np.testing.assert_array_equal(ours.samples, whole.samples)


def test_a_second_try_escapes_a_lock_on_another_codeword(monkeypatch):
    """One long packet in ten locks, so some of these do."""
    sent, samples = on_the_highway(np.random.default_rng(0), "12", 24, 14, length=1500)
    reports = [(each, receiver.decode_packet(each)) for each in stream.packets_in(samples, 20e6, None)]
    assert [report.frames for _, report in reports] == [[each] for each in sent]
    monkeypatch.setattr(LoopDecoder, "may_be_locked", lambda *_: False)
    assert not all(receiver.decode_packet(each).frames for each, report in reports if report.passes > 5)


@pytest.mark.parametrize("live", [False, True])
def test_a_host_that_is_behind_sheds_refinement_but_only_live(live, rng, monkeypatch):
    sent, samples = on_the_highway(rng, "12", 4, 11)
    sent += (clean := [frame(rng) for _ in range(40)])
    samples, reports = np.hstack([samples, air(rng, [transmit(each, 12) for each in clean])]), []
    monkeypatch.setattr(receiver, "monotonic", lambda: 1e18)
    may_go_on = threading.Event()

    def decode(packets):
        assert not live or may_go_on.wait(30), "a live stream must take its samples while the decoder is busy"
        return stream.decode_packets(packets, 10e6, "em")

    packets = stream.PacketStream(PacketFinder(1), decode, reports.extend, 1, live)
    packets.push(samples)
    may_go_on.set()
    packets.finish()
    assert [report.frames for report in reports] == [
        [each] * (not r.shed) for each, r in zip(sent, reports, strict=True)
    ]
    assert any(report.shed for report in reports[:4]) == live
    assert not any(report.shed for report in reports[4:])


@pytest.mark.parametrize(
    ("fades", "wander", "share"), [(True, 0, 0.95), (False, 0, 0), (False, 2e-3, 0), (True, 0.03, 0)]
)
def test_the_common_phase_is_left_out_only_where_fading_alone_moves_the_pilots(fades, wander, share, rng):
    verdicts, time = [], np.arange(87)
    for _ in range(100):
        echo = 0.5 * np.exp(2j * np.pi * (rng.random((4, 1)) + fades * rng.uniform(-0.007, 0.007, (4, 1)) * time))
        phase = np.cumsum(rng.normal(0, wander**0.5, len(time)))
        verdicts.append(only_fades((1 + echo) * np.exp(1j * phase) + 0.15 * normal(rng, 4, len(time))))
    assert np.mean(verdicts) == pytest.approx(share, abs=0.08)
    assert not only_fades(np.zeros((4, 87), complex))


@pytest.mark.parametrize(("rate", "damage"), [(6, "pulse"), (24, "gain step")])
def test_a_short_pulse_or_a_gain_step_falls_through_to_the_loop(rate, damage, rng):
    sent = [frame(rng, 200) for _ in range(8)]
    packets = [transmit(each, rate) for each in sent]
    for packet in packets:
        at = 80 * rng.integers(6, 12) + 30
        if damage == "pulse":
            packet[:, at : at + 4] += 30 * normal(rng, 4)
        else:
            packet[:, at:] *= 0.5
    samples = air(rng, packets, 22)
    assert frames_in(samples) == sent
    late = [each._replace(deadline=0.0) for each in stream.packets_in(samples, 20e6, None)]
    assert sum(len(receiver.decode_packet(each).frames) for each in late) <= 2  # the first pass alone
