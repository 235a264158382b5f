"""Inputs that end, pause or are cut, and flowgraphs that stop, lock or run again."""

import signal
import threading
import time

import numpy as np
import pytest
from gnuradio import blocks, rlchest

from blocks.wiring import (
    CAPACITY,
    SMALL,
    Player,
    Sender,
    Tap,
    air,
    await_end,
    collected,
    frames,
    run_to_end,
    sinks,
    stop,
    until,
)
from rlchest import demodulate
from rlchest.blocks.base.endpoints import Chunk, QueuedSource
from rlchest.blocks.base.guard import Faults
from rlchest.blocks.base.messages import pdu
from rlchest.flowgraphs.running import chain
from stage_chain import stage_receiver

pytestmark = pytest.mark.usefixtures("small_buffers")
DATA = np.random.default_rng(0).bytes(3 * CAPACITY + 5)


def heard(made):
    return [report.frame for report in demodulate(SMALL, collected(made))]


def pipe():
    """A source of bytes that stays open until it is closed."""
    source = QueuedSource(Faults("pipe"), [np.uint8], 4096)
    source.put(Chunk([np.frombuffer(DATA, np.uint8)]))
    return source


def holds(made, bursts):
    return lambda: all(sink.nitems_read(0) >= bursts * SMALL.waveform.burst_samples for sink in made)


@pytest.mark.parametrize("how", ["ended", "stopped", "failed"])
def test_only_an_input_that_has_ended_is_marked_so(how):
    source, transmitter = pipe(), rlchest.transmitter(SMALL)
    source.faults = transmitter.faults
    flowgraph = chain(source, transmitter)
    made, sent, chunk = sinks(flowgraph, transmitter), [], transmitter.chunk
    transmitter.chunk = lambda frame: (sent.append(frame), chunk(frame))[1]
    flowgraph.start()
    until(holds(made, 3))
    {"ended": source.close, "stopped": flowgraph.stop, "failed": lambda: source.faults.report(OSError())}[how]()
    await_end(flowgraph)
    assert [frame.last for frame in sent] == [False] * 3 + [True] * (how == "ended")
    assert heard(made) == sent


def test_a_pause_flushes_the_waiting_bytes():
    source, transmitter = pipe(), rlchest.transmitter(SMALL, flush_after=0.05)
    flowgraph = chain(source, transmitter)
    made = sinks(flowgraph, transmitter)
    flowgraph.start()
    until(holds(made, 4))
    source.close()
    await_end(flowgraph)
    assert b"".join(frame.payload for frame in heard(made)[:4]) == DATA
    assert [frame.last for frame in heard(made)] == [False] * 4 + [True]


def test_pdus_are_sent_at_once_and_split_if_long():
    transmitter, receiver = rlchest.transmitter(SMALL, pdus=True), rlchest.receiver(SMALL, antennas=2)
    flowgraph, payloads = chain(transmitter, receiver), [b"one", bytes(CAPACITY), b"x" * (CAPACITY + 1)]
    flowgraph.msg_connect(Sender([pdu({}, each) for each in payloads]), "out", transmitter, "pdus")
    pdus = Tap(flowgraph, receiver, "pdus")
    run_to_end(flowgraph)
    assert [frame.payload for frame in pdus.frames()] == [b"one", bytes(CAPACITY), b"x" * CAPACITY, b"x", b""]
    assert pdus.column("last").tolist() == [False] * 4 + [True]


@pytest.mark.parametrize("staged", [False, True])
def test_locking_the_flowgraph_loses_no_byte(staged):
    source, transmitter, channel = pipe(), rlchest.transmitter(SMALL), rlchest.fading_channel(SMALL, snr=20)
    last = rlchest.receiver(SMALL)
    flowgraph, (*_, last) = stage_receiver(channel, SMALL) if staged else (chain(channel, last), [last])
    flowgraph.connect(source, transmitter)
    for port in range(2):
        flowgraph.connect((transmitter, port), (channel, port))
    pdus = Tap(flowgraph, last, "pdus")
    flowgraph.start()
    until(lambda: len(pdus) == 3)  # GNU Radio would drop a burst from its buffers; the last bytes are in a block
    flowgraph.lock()
    flowgraph.unlock()
    source.close()
    await_end(flowgraph)
    assert b"".join(frame.payload for frame in pdus.frames()) == DATA


def test_locking_in_an_estimators_turn_loses_no_frame():
    flowgraph, (estimator, *stages) = stage_receiver(Player(air(4, snr=20)), SMALL.replace(estimator="rl"))
    pdus, busy, estimate = Tap(flowgraph, stages[-1], "pdus"), threading.Event(), estimator.estimate

    def dawdle(batch):
        if not busy.is_set():
            busy.set()
            stages[2].outlets[0].halted.wait()
        return estimate(batch)

    estimator.estimate = dawdle
    flowgraph.start()
    until(busy.is_set)
    flowgraph.lock()
    flowgraph.unlock()
    await_end(flowgraph)
    assert pdus.frames() == frames(4)


def test_a_lock_before_the_estimators_have_joined_does_not_hang_the_next_run():
    flowgraph, stages = stage_receiver(Player(air(1)), SMALL)
    pdus = Tap(flowgraph, stages[-1], "pdus")
    stages[-2].begin()  # leaves its message unread, as so short a run does
    run_to_end(flowgraph)
    assert pdus.frames() == frames(1)


def test_a_flowgraph_runs_again():
    source, receiver = blocks.vector_source_b(list(DATA)), rlchest.receiver(SMALL)
    flowgraph = chain(source, rlchest.transmitter(SMALL), rlchest.fading_channel(SMALL, snr=20), receiver)
    pdus = Tap(flowgraph, receiver, "pdus")
    for _ in range(2):
        source.rewind()
        run_to_end(flowgraph)
    assert b"".join(frame.payload for frame in pdus.frames()) == 2 * DATA
    assert len(set(pdus.column("transfer"))) == 2


def own_threads():
    return {thread for thread in threading.enumerate() if not isinstance(thread, threading._DummyThread)}


def test_blocks_that_never_run_start_no_thread_and_write_no_file(tmp_path):
    before = own_threads()
    for name in ("transmitter", "receiver", "synchroniser", "demapper", "rl_estimator", "em_refiner", "decoder"):
        getattr(rlchest, name)(SMALL)
    rlchest.recording_sink(tmp_path / "never", SMALL)
    assert own_threads() <= before
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("staged", [False, True])
def test_a_busy_receiver_stops_without_a_fault_or_a_thread_left(staged):
    before, source, stages = own_threads(), Player(air(8, snr=-2), repeat=True), [rlchest.receiver(SMALL)]
    flowgraph, stages = stage_receiver(source, SMALL) if staged else (chain(source, *stages), stages)
    telemetry = Tap(flowgraph, stages[-1], "telemetry")
    flowgraph.start()
    until(lambda: len(telemetry))
    stop(flowgraph)
    assert [stage.faults.error for stage in stages] == [None] * len(stages)
    until(lambda: own_threads() <= before, seconds=5)


def test_a_loaded_receiver_moves_to_processes_without_losing_a_frame_and_ends_them(monkeypatch):
    monkeypatch.setattr("rlchest.runtime.background._OVERLAP_SECONDS", 0)
    reports = []

    def slowly(report):
        reports.append(report.frame)
        time.sleep(0.002)

    receiver = rlchest.receiver(SMALL, symbols=True, threads=2, on_report=slowly)
    flowgraph, pool = chain(Player(air(5), repeat=True), receiver, blocks.null_sink(8)), receiver._pool
    flowgraph.start()
    until(lambda: pool.in_processes)
    wanted, workers = len(reports) + 20, list(pool._pool._workers)
    monkeypatch.setattr(pool, "_work", None)  # from now on, decoding in this process would fail
    until(lambda: len(reports) > wanted)
    stop(flowgraph)
    assert reports == [frames(5)[n % 5] for n in range(len(reports))]
    assert (receiver.faults.error, [worker.wait() for worker in workers]) == (None, [-signal.SIGKILL] * 2)


def test_an_endless_chain_quits_with_its_last_reader():
    row = [rlchest.encoder(SMALL), rlchest.pilot_inserter(SMALL), rlchest.burst_shaper(SMALL, vector=True)]
    head = blocks.head(16, 3000)
    run_to_end(chain(blocks.null_source(1), *row, head))
    assert head.nitems_read(0) == 3000
    assert [block.faults.error for block in row] == [None] * 3


def test_a_transmitter_of_pdus_quits_with_its_last_reader():
    transmitter, head = rlchest.transmitter(SMALL, pdus=True, vector=True), blocks.head(16, 100)
    flowgraph = chain(transmitter, head)
    flowgraph.start()
    for _ in range(100):  # from no block, so no sender's end can end it
        transmitter.mailbox.post("pdus", pdu({}, b"more"))
    await_end(flowgraph)
    assert (head.nitems_read(0), transmitter.faults.error) == (100, None)
