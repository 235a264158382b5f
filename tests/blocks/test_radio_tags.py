from types import SimpleNamespace

import numpy as np
import pmt
import pytest
from gnuradio import blocks, filter, rlchest

from blocks.wiring import CAPACITY, SMALL, Tap, air, frames, run_to_end
from radios import UsrpSink, UsrpSource
from rlchest import demodulate
from rlchest.blocks.base import clocks
from rlchest.flowgraphs.running import chain
from stage_chain import stage_receiver

RATE, BURST = SMALL.sample_rate, SMALL.waveform.burst_samples


def send_to(sink, staged=False, most_items=700, **timing):
    row = [rlchest.transmitter(SMALL, **timing)]
    if staged:
        row = [rlchest.encoder(SMALL), rlchest.pilot_inserter(SMALL), rlchest.burst_shaper(SMALL, **timing)]
    run_to_end(chain(blocks.vector_source_b([9] * 5 * CAPACITY), *row, sink), most_items)


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize("length_tag", [None, "packet_len"])
def test_a_usrp_sends_timed_bursts_as_meant(staged, length_tag):
    usrp = UsrpSink(2, RATE, length_tag=length_tag)
    send_to(usrp, staged, clock=lambda: usrp.get_time_now().get_real_secs(), lead=30)
    assert usrp.complaints == []
    assert [demodulate(SMALL, burst.samples)[0].frame.sequence for burst in usrp.bursts] == list(range(5))
    starts = np.array([burst.time for burst in usrp.bursts]) * RATE
    np.testing.assert_allclose(starts, starts.round(), rtol=0, atol=1e-3)
    np.testing.assert_allclose(np.diff(starts), BURST + 200, atol=1.1)


def test_the_substitute_usrp_notices_untimed_and_late_bursts():
    untimed, late = UsrpSink(2, RATE), UsrpSink(2, RATE)
    send_to(untimed)
    send_to(late, clock=lambda: 5.0)
    assert untimed.complaints == ["several channels start without a time"] * 5
    assert late.complaints == ["a burst is late"] * 5


def test_after_a_pause_the_next_burst_is_set_ahead_of_the_clock_again(monkeypatch):
    now, readings = SimpleNamespace(seconds=0.0), []
    monkeypatch.setattr(clocks, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    schedule = clocks.Schedule(lambda: readings.append(1) or 1000 + now.seconds, 0.1, 1e6)

    def booked_at(seconds):
        now.seconds = seconds
        return sum(pmt.to_python(schedule.reserve(9900))) - 1000

    times = [booked_at(seconds) for seconds in (0, 0.001, 0.05, 0.125, 7)]
    assert times == pytest.approx([0.1, 0.11, 0.12, 0.225, 7.1], abs=3e-6)
    assert len(readings) == 2


@pytest.mark.parametrize("staged", [False, True])
def test_an_overflow_costs_only_the_frames_that_it_touches(staged):
    overflows = [(2 * BURST + 400, BURST), (6 * BURST + 500, 3)]  # within frames 2 and 3; a slip within frame 6
    usrp = UsrpSource(air(9), RATE, start_time=1e6 + 0.999, overflows=overflows, retunes=[BURST + 7], packet=363)
    receiver = rlchest.receiver(SMALL)
    flowgraph, stages = stage_receiver(usrp, SMALL) if staged else (chain(usrp, receiver), [receiver])
    pdus, telemetry, counter = (
        Tap(flowgraph, stages[-1], "pdus"),
        Tap(flowgraph, stages[-1], "telemetry"),
        rlchest.error_counter(),
    )
    flowgraph.msg_connect(stages[-1], "telemetry", counter, "telemetry")
    run_to_end(flowgraph)
    assert pdus.frames() == [frames(9)[n] for n in (0, 1, 4, 5, 7, 8)]
    assert stages[-4 if staged else 0].overflows == 2
    assert (counter.frames, counter.frames_lost) == (9, 3)
    unbroken = np.array([report.time for report in demodulate(SMALL, air(9))])
    decoded = telemetry.column("sequence") >= 0
    wanted = 1e6 + 0.999 + unbroken[telemetry.column("sequence")[decoded]]
    np.testing.assert_allclose(telemetry.column("time")[decoded], wanted, rtol=0, atol=0.1 / RATE)


def test_reports_are_timed_from_the_first_sample_whatever_the_radios_clock_says():
    reports = []
    receiver = rlchest.receiver(SMALL, on_report=reports.append)
    run_to_end(chain(UsrpSource(air(3), RATE, overflows=[(BURST - 20, BURST)]), receiver))
    assert receiver.start_time == 1_700_000_000.25
    assert (reports[1].time - reports[0].time) * RATE == pytest.approx(2 * BURST, abs=0.2)
    assert reports[0].time < 1e-3


@pytest.mark.parametrize(("up", "down"), [(1, 4), (2, 3), (3, 2)])
@pytest.mark.parametrize("gaps", [0, 1])
def test_a_resampler_before_the_receiver_neither_makes_nor_hides_an_overflow(up, down, gaps):
    radio = np.zeros((1, 60_000))
    usrp = UsrpSource(radio, RATE * down / up, retunes=[10_001, 20_003], overflows=[(40_002, 363)] * gaps)
    receiver = rlchest.receiver(SMALL, antennas=1)
    run_to_end(chain(usrp, filter.rational_resampler_ccc(up, down), receiver))
    assert receiver.overflows == gaps


def test_a_time_tag_of_another_form_is_ignored():
    timeline = clocks.Timeline(1e6)
    timeline.advance(10, [(0, "rx_time", pmt.intern("noon")), (3, "rx_rate", pmt.from_double(0))])
    assert (timeline.overflows, timeline.start_time, timeline.elapsed(2.0)) == (0, 0, 2)
