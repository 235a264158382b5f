"""The streams between the stages may be read, edited and wired anew."""

import itertools

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, rlchest

from blocks.wiring import SMALL, Player, Tap, air, await_end, frames, plain_stages, run_to_end, until
from rlchest.blocks.base.endpoints import Chunk, Outlet
from rlchest.blocks.base.guard import Faults
from rlchest.blocks.base.ports import Ports
from rlchest.blocks.stages.frames import FrameStage
from rlchest.blocks.stages.synchroniser import received_stream
from rlchest.flowgraphs.running import chain
from stage_chain import wire_estimator

LINK = SMALL.replace(estimator="rl")
SLOTS = SMALL.waveform.slots


def frame_tags(sink):
    return [pmt.to_python(tag.value) for tag in sink.tags() if str(tag.key) == "frame"]


class Editor(FrameStage):
    def __init__(self, edit):
        super().__init__("editor", SMALL, received_stream(SMALL), received_stream(SMALL))
        self.process = lambda packets: list(map(edit, packets))


def test_a_second_reader_gets_every_item_tag_and_trial_even_from_inside_another_block():
    synchroniser, *rest = plain_stages()
    slots, llrs = blocks.vector_sink_c(4), blocks.vector_sink_f()
    box = gr.hier_block2("box", gr.io_signature(1, 1, 32), gr.io_signature(1, 1, 32))
    box.connect(box, rest[0], box)
    box.connect(box, slots)
    flowgraph = chain(Player(air(3)), synchroniser, box, *rest[1:])
    flowgraph.connect(rest[1], llrs)
    wire_estimator(flowgraph, rlchest.rl_estimator(SMALL), *rest[1:])
    run_to_end(flowgraph)
    assert [tag["number"] for tag in frame_tags(slots)] == [0, 1, 2]
    assert np.count_nonzero(slots.data()) == 3 * SLOTS * 4
    assert sum(len(tag["blocks"]) for tag in frame_tags(llrs) if "trial" in tag) == 3 * SMALL.blocks
    assert np.count_nonzero(llrs.data()) > 0.99 * 2 * 3 * SMALL.blocks * SMALL.block_code.coded_bits


class Busy:
    """A chain with full buffers. An unlock empties those, so it cuts bursts; one port keeps the antennas in step."""

    def __init__(self):
        ports, self._going = Ports.of(4, vector=True), True
        chunks = itertools.takewhile(lambda _: self._going, itertools.repeat(Chunk(ports.items(air(5, snr=20)))))
        self.stages = rlchest.synchroniser(SMALL, vector=True), *plain_stages()[1:]
        self.flowgraph = chain(Outlet(Faults("source"), ports.signature, chunks, 4096), *self.stages)
        wire_estimator(self.flowgraph, rlchest.rl_estimator(SMALL), *self.stages[2:])
        self.telemetry = Tap(self.flowgraph, self.stages[-1], "telemetry")
        self.flowgraph.start()

    def lock_after(self, reports, rewire=lambda: None):
        wanted = len(self.telemetry) + reports
        until(lambda: len(self.telemetry) >= wanted)
        self.flowgraph.lock()
        rewire()
        self.flowgraph.unlock()

    def end(self):
        self._going = False
        await_end(self.flowgraph)
        assert [stage.faults.error for stage in self.stages] == [None] * 4
        assert (np.diff(self.telemetry.column("time")) > 0).all()


def test_a_busy_chain_goes_on_after_each_lock(small_buffers):
    busy = Busy()
    for reports in (0, 1, 10, 20, 20):
        busy.lock_after(reports)
    busy.end()
    assert busy.telemetry.column("crc_ok").mean() > 0.9


@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_reader_may_come_and_go_while_frames_are_under_way(place, small_buffers):
    busy, sink = Busy(), blocks.vector_sink_c(4) if place < 2 else blocks.vector_sink_f()
    busy.lock_after(20, lambda: busy.flowgraph.connect(busy.stages[place], sink))
    until(sink.tags)
    busy.lock_after(20, lambda: busy.flowgraph.disconnect(busy.stages[place], sink))
    busy.end()
    assert busy.telemetry.column("crc_ok").mean() > 0.9
    assert np.count_nonzero(sink.data()) > 0.9 * len(sink.data()) > 0


def test_frames_of_one_number_keep_their_own_bits_and_items_get_the_streams_type():
    synchroniser, *rest = plain_stages()
    editor = Editor(lambda packet: packet.passing(np.asfortranarray(packet.items, complex), number=0))
    flowgraph = chain(Player(air(6)), synchroniser, editor, *rest)
    wire_estimator(flowgraph, rlchest.rl_estimator(SMALL), *rest[1:])
    pdus = Tap(flowgraph, rest[-1], "pdus")
    run_to_end(flowgraph)
    assert pdus.frames() == frames(6)
    assert len(rest[-1]._trials) == 1


def test_a_run_that_its_reader_has_ended_leaves_nothing_for_the_next(small_buffers):
    source = blocks.vector_source_c(air(12, snr=20).T.ravel().tolist(), False, 4)
    head, sink = blocks.head(32, SLOTS + 100), blocks.vector_sink_c(4)
    flowgraph = chain(source, rlchest.synchroniser(SMALL, vector=True), Editor(lambda packet: packet), head, sink)
    run_to_end(flowgraph)
    source.set_data([])
    head.reset(), sink.reset()
    run_to_end(flowgraph)
    assert len(sink.data()) == SLOTS * 4 * len(sink.tags()) // 2 <= SLOTS * 4  # the search may still hold a cut burst
