"""Packets that are cut, zeroed or spoiled, and headers that lie."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import generators, normal
from rlchest import receive_wifi
from rlchest.errors import FaultWarning
from rlchest.runtime import cache
from rlchest.wifi import headers, receiver, stream
from rlchest.wifi.loop import LoopDecoder
from rlchest.wifi.mac import append_fcs
from rlchest.wifi.transmitter import transmit

DAMAGE = st.sampled_from(["end", "zeros", "nan", "inf", "spike", "noise", "dropped", "silent", "one antenna"])


def frame(rng, length=100):
    return append_fcs(rng.bytes(length - 4))


def air(rng, packets, snr_db=25):
    samples = np.hstack([np.pad(packet, [(0, 0), (200, 200)]) for packet in packets])
    return (samples + 10 ** (-snr_db / 20) * normal(rng, *samples.shape)).astype(np.complex64)


def frames_of(reports):
    return [each for report in reports for each in report.frames]


def damaged(rng, samples, start, end, kind):
    """Somewhere from ``start`` to ``end``. Also returns whether the samples after that are kept."""
    first = rng.integers(start, end)
    last, level = min(first + int(10 ** rng.uniform(0, 4.5)), end), samples[:, start:end].std()
    samples, part = samples.copy(), np.s_[:, first:last]
    match kind:
        case "end":
            return samples[:, :first], False
        case "dropped":
            return np.delete(samples, part[1], axis=1), True
        case "silent":
            samples[:, first:end] = 0.03 * level * normal(rng, len(samples), end - first)
        case "noise":
            samples[part] += level * 10 ** rng.uniform(-1, 3) * normal(rng, *samples[part].shape)
        case "one antenna":
            samples[0, first:last] = 0
        case "spike":
            samples[:, first] = level * 10 ** rng.uniform(1, 30)
        case _:
            samples[part] = {"zeros": 0, "nan": np.nan, "inf": np.inf}[kind]
    return samples, True


@settings(max_examples=80)
@given(
    generators,
    st.sampled_from(["6", "24", "54", "MCS0", "MCS7", "MCS9", "MCS15"]),
    st.sampled_from(["em", "em", "lmmse", "ls", "rl"]),
    DAMAGE,
)
def test_damage_to_a_generated_packet_costs_no_other(rng, rate, estimator, kind):
    sent, size = [frame(rng), frame(rng)], int(10 ** rng.uniform(1.2, 3.3))
    victims = [frame(rng, size // 3 + 9) for _ in range(3)] if "M" in rate and size % 2 else frame(rng, size)
    victim = transmit(victims, rate)
    before, after = (np.tile(transmit(each, 24), (len(victim), 1)) for each in sent)
    samples, start = air(rng, [before, victim, after]) + 0.1 * normal(rng, 1).astype("c8"), before.shape[1] + 600
    samples, goes_on = damaged(rng, samples, start, start + victim.shape[1], kind)
    reports = receive_wifi(samples, estimator=estimator)
    assert [each for each in frames_of(reports) if each not in victims and each != victims] == sent[: 1 + goes_on]
    assert all(np.isfinite(report.snr_db) for report in reports if report.frames)


@settings(max_examples=40)
@given(generators, DAMAGE)
def test_damage_to_a_real_packet_costs_no_other(captures, rng, kind):
    samples, packets = captures[rng.choice([name for name in captures if name.startswith("openofdm")])]
    first = rng.integers(len(packets) - 2)
    before, victim, after = packets[first : first + 3]
    origin = max(before["start"] - 20, 0)
    samples = samples[:, origin : after["end"] + 20]
    wanted = frames_of(receive_wifi(samples))
    samples, goes_on = damaged(rng, samples, victim["start"] + 8 - origin, victim["end"] - 8 - origin, kind)
    found = frames_of(receive_wifi(samples))
    assert (len(wanted), found[0]) == (3, wanted[0])
    assert not goes_on or found[-1] == wanted[2]


@pytest.mark.parametrize("rate", ["6", "54", "MCS2"])
@pytest.mark.parametrize("kind", ["end", "zeros", "gap", "silent"])
def test_a_cut_packet_is_counted_as_cut_with_its_true_snr(rate, kind, rng):
    measured = []
    for _ in range(8):
        samples = air(rng, [transmit(frame(rng, 1500), rate)], 22)
        cut = int(samples.shape[1] * rng.uniform(0.25, 0.6))
        if kind == "end":
            samples = samples[:, :cut]
        else:
            part = samples[:, cut : cut + 700 if kind == "gap" else None]
            part[:] = (kind == "silent") * 10 ** (-22 / 20) * normal(rng, *part.shape)
        (report,) = receive_wifi(samples)
        assert (report.outcome, report.rate) == ("cut", rate)
        measured.append(report.snr_db)
    assert (np.mean(measured), np.std(measured)) == (pytest.approx(22, abs=0.6), pytest.approx(0, abs=1))


@pytest.mark.parametrize(("missing", "kept"), [(np.s_[20_000:], [0, 1]), (np.s_[11_000:15_000], [0, 2, 3, 4])])
def test_an_aggregate_keeps_the_subframes_that_came(missing, kept, rng):
    sent = [frame(rng, 1000) for _ in range(5)]
    samples = air(rng, [transmit(sent, "MCS2")], 15) + np.complex64(0.5)
    samples[:, missing] = 0
    (report,) = receive_wifi(samples)
    assert (report.frames, report.snr_db) == ([sent[n] for n in kept], pytest.approx(15, abs=1.5))
    assert [report.is_last(n) for n in range(len(kept))] == [False] * (len(kept) - 1) + [kept[-1] == 4 or None]


@pytest.mark.parametrize("gap", [10_000, 30_000, 100_000])
@pytest.mark.parametrize("snr_db", [15, 200])
def test_the_packet_after_a_long_gap_is_found(gap, snr_db, rng):
    sent = [frame(rng) for _ in range(4)]
    samples = np.hstack(
        [np.pad(air(rng, [transmit(each, 12)], snr_db)[:, 190:-190], [(0, 0), (0, gap)]) for each in sent]
    )
    assert frames_of(receive_wifi(samples)) == sent


@pytest.mark.parametrize("sample_rate", [20e6, 40e6])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_a_broken_sample_is_a_zero(value, sample_rate, rng):
    sent = frame(rng)
    samples = np.tile(air(rng, [transmit(sent, 12)]), (2, 1)).repeat(int(sample_rate / 20e6), axis=1)
    reports = []
    for samples[0, 900] in (0, value):
        reports += receive_wifi(samples, sample_rate=sample_rate)
    assert [(report.frames, report.snr_db) for report in reports] == [([sent], reports[0].snr_db)] * 2


@pytest.mark.parametrize("scale", [1e-200, 1e-25, 1e18, 1e200])
def test_any_scale(scale, rng):
    samples = air(rng, [transmit(frame(rng), 24)]).astype(complex)
    (usual,), (report,) = receive_wifi(samples), receive_wifi(scale * samples)
    assert (report.frames, report.signal_db) == (usual.frames, pytest.approx(usual.signal_db + 20 * np.log10(scale)))
    np.testing.assert_allclose(report.channel / scale, usual.channel, atol=1e-3)


@pytest.mark.parametrize("aggregate", [False, True])
@pytest.mark.parametrize("follows", [0, 100_000], ids=["the end", "noise"])
def test_no_more_is_demodulated_than_was_sent(aggregate, follows, rng, monkeypatch):
    sizes, demodulate = [0], receiver.demodulate
    monkeypatch.setattr(receiver, "demodulate", lambda x, *rest: sizes.append(x.shape[1]) or demodulate(x, *rest))
    opening = transmit([bytes(4000)] * 16 if aggregate else bytes(65535), "MCS0")[:, :816]
    (report,) = receive_wifi(air(rng, [np.pad(opening, [(0, 0), (0, follows)])]))
    assert (report.outcome, max(sizes) < 6000) == ("cut", True)


def test_a_packet_that_outlasts_its_signal_field_has_a_bad_header(rng):
    sent = frame(rng, 500)
    outcomes = []
    for length in (100, 500, 3000):  # a longer time is TXOP protection
        packet = transmit(sent, "MCS0")
        packet[:, :400] = transmit(bytes(length), "MCS0")[:, :400]
        outcomes += [report.outcome for report in receive_wifi(air(rng, [packet]))]
    assert outcomes == ["bad header", "decoded", "decoded"]


def test_a_long_packet_whose_pilots_lie_in_notches_is_not_taken_to_have_stopped(rng):
    sent = frame(rng, 1500)
    packet = np.pad(transmit(sent, 6), [(0, 0), (50, 50)])
    notches = np.cos(np.pi * np.fft.fftfreq(packet.shape[1]) * 64 / 14)
    assert frames_of(receive_wifi(air(rng, [np.fft.ifft(np.fft.fft(packet) * notches)], 12))) == [sent]


def test_long_packets_that_fail_leave_no_more_than_the_caches_budget(rng, monkeypatch):
    monkeypatch.setattr(cache, "_BUDGET", 4 << 20)
    samples = air(rng, [transmit(frame(rng, 1000 + 40 * n), 9) for n in range(30)], 1)
    receive_wifi(samples[:, :30_000])
    cache.LEDGER.clear()
    tracemalloc.start()
    outcomes = [report.outcome for report in receive_wifi(samples)]
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert (outcomes.count("failed") > 25, held < 8 << 20) == (True, True)


@pytest.mark.parametrize(("module", "name"), [(receiver, "first_pass"), (headers, "decode_signal")])
def test_a_fault_of_ours_costs_one_packet_with_one_note(module, name, rng, monkeypatch):
    sent, works, calls = [frame(rng) for _ in range(3)], getattr(module, name), iter([1, 0, 1])
    monkeypatch.setattr(module, name, lambda *arguments: 1 / next(calls) and works(*arguments))
    with pytest.warns(FaultWarning, match="ZeroDivisionError") as notes:
        reports = receive_wifi(air(rng, [transmit(each, 24) for each in sent]))
    assert (len(notes), frames_of(reports), reports[1].outcome) == (1, sent[::2], "internal error")


def test_an_error_in_the_users_estimator_is_theirs_to_see(rng):
    with pytest.raises(ZeroDivisionError):
        receive_wifi(air(rng, [transmit(frame(rng), 24)]), estimator=lambda _: 1 / 0)


def test_counting_what_pilots_give_keeps_to_the_deadline(rng, monkeypatch):
    runs, run = [], LoopDecoder.run
    monkeypatch.setattr(LoopDecoder, "run", lambda *arguments: runs.append(1) or run(*arguments))
    (packet,) = stream.packets_in(air(rng, [transmit(frame(rng), 24)]), 20e6, None)
    for now, wanted in [(0.0, 2), (1e18, 1)]:
        clock, runs[:] = iter([0.0, now]), []
        monkeypatch.setattr(receiver, "monotonic", lambda clock=clock: next(clock))
        assert receiver.decode_packet(packet._replace(deadline=1e17), estimator="sta").frames
        assert len(runs) == wanted
