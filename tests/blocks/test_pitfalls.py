"""The faults of GNU Radio's Python blocks that docs/reference/blocks.md lists, each with the habit that avoids it."""

import subprocess
import sys
import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, pdu, rlchest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from blocks.wiring import SMALL, Player, Tap, air, frames, plain_stages, run_to_end, stop, until
from rlchest import load_link
from rlchest.blocks.base.messages import from_pmt, to_pmt
from rlchest.flowgraphs.running import chain
from stage_chain import stage_receiver, wire_estimator


class Slow(rlchest.loop_estimator):
    def __init__(self, seconds):
        super().__init__(SMALL)
        self.seconds, self.sizes = seconds, []

    def estimate(self, batch):
        self.sizes.append(len(batch.received))
        time.sleep(self.seconds)
        return {"channel": batch.channel}


class SlowListener(gr.basic_block):
    def __init__(self):
        gr.basic_block.__init__(self, "slow listener", None, None)
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.hear)
        self.heard = 0

    def hear(self, _):
        time.sleep(0.02)
        self.heard += 1


def test_buffers_are_large_so_that_calls_are_few():
    transmitter, channel = rlchest.transmitter(SMALL), rlchest.fading_channel(SMALL)
    calls, take = [], channel.take
    channel.take = lambda inputs: (calls.append(len(inputs[0])), time.sleep(0.05), take(inputs))
    flowgraph = chain(blocks.vector_source_b([0] * 8000), transmitter, channel, blocks.null_sink(8))
    run_to_end(flowgraph)
    assert max(calls) > 8192  # what a default buffer holds


@given(
    st.sampled_from(["u1", "i4", "f4", "f8", "c8", "c16"]).flatmap(
        lambda kind: arrays(kind, array_shapes(min_side=0), elements=st.integers(0, 100))
    )
)
def test_arrays_keep_their_shape_and_type_and_stock_functions_read_them(array):
    message = to_pmt({"array": array[..., ::-1], "scalar": np.float32(2), "flag": np.True_, "absent": None})
    back, stock = from_pmt(message), pmt.to_python(message)
    assert (back["array"].dtype, back["scalar"], back["flag"], "absent" in back) == (array.dtype, 2.0, True, False)
    np.testing.assert_array_equal(back["array"], array[..., ::-1], strict=True)
    np.testing.assert_array_equal(stock["array"], array[..., ::-1].ravel())


def test_a_message_carries_a_batch_and_a_slow_estimator_loses_nothing_at_the_end():
    stages, estimator = plain_stages(), Slow(0.15)
    flowgraph = chain(Player(air(40, snr=20)), *stages)
    wire_estimator(flowgraph, estimator, *stages[2:])
    pdus = Tap(flowgraph, stages[3], "pdus")
    run_to_end(flowgraph)
    assert pdus.frames() == frames(40)
    assert len(estimator.sizes) < 20


def test_a_stuck_estimator_holds_up_the_source_so_memory_stays_level(small_buffers):
    stages, estimator = plain_stages(), Slow(0)
    estimator.estimate = lambda batch: (until(lambda: not estimator.running or released), {"channel": batch.channel})[1]
    flowgraph, released = chain(Player(air(2), repeat=True), *stages), False
    wire_estimator(flowgraph, estimator, *stages[2:])
    flowgraph.start()
    taken = [0]

    def level():
        time.sleep(0.3)
        taken.append(stages[0].intake.nitems_read(0))
        return taken[-1] == taken[-2] > 0

    until(level, seconds=10)
    assert estimator.nmsgs(pmt.intern("apps")) + estimator._batches.qsize() == 0
    released = True
    stop(flowgraph)
    assert [stage.faults.error for stage in stages] == [None] * 4


@pytest.mark.parametrize("staged", [False, True])
def test_a_slow_branch_gets_every_message_and_ends(staged):
    source, last = Player(air(12)), rlchest.receiver(SMALL)
    flowgraph, (*_, last) = stage_receiver(source, SMALL) if staged else (chain(source, last), [last])
    slow, counter = SlowListener(), rlchest.error_counter()
    flowgraph.msg_connect(last, "pdus", slow, "in")
    flowgraph.msg_connect(last, "telemetry", counter, "telemetry")
    run_to_end(flowgraph)
    assert (slow.heard, counter.frames) == (12, 12)


@pytest.mark.parametrize("place", ["work", "worker", "handler", "estimator"])
def test_an_exception_ends_the_flowgraph_with_its_traceback(place, capsys, small_buffers):
    def fail(*_):
        raise ZeroDivisionError("on purpose")

    source = Player(air(2), repeat=True)
    if place == "worker":
        block = rlchest.receiver(SMALL, on_report=fail)
        flowgraph = chain(source, block)
    else:
        flowgraph, (estimator, _, lmmse, demapper, _) = stage_receiver(source, SMALL.replace(estimator="rl"))
        block, hook = {"work": (lmmse, "process"), "handler": (demapper, "hear")}.get(place, (estimator, "estimate"))
        setattr(block, hook, fail)
    run_to_end(flowgraph)
    assert isinstance(block.faults.error, ZeroDivisionError)
    assert "ZeroDivisionError: on purpose" in capsys.readouterr().err


def test_blocks_that_nobody_holds_stay_alive():
    script = """
import gc
from gnuradio import blocks, gr, rlchest
flowgraph, store, link = gr.top_block(), blocks.message_debug(), rlchest.link("siso", blocks=4, block_slots=128)
def wire():
    receiver = rlchest.receiver(link, estimator="lmmse")
    flowgraph.connect(blocks.vector_source_b([1]), rlchest.transmitter(link), receiver)
    flowgraph.msg_connect(receiver, "pdus", store, "store")
wire()
gc.collect()
flowgraph.run()
print("frames", store.num_messages())
"""
    assert "frames 1" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout


def test_frames_far_longer_than_the_buffers_pass_and_stock_blocks_take_the_payloads():
    link = load_link("mimo-2x4", estimator="lmmse")
    flowgraph, stages = stage_receiver(Player(air(2, link)), link)
    for stage in stages[:-1]:
        stage.outlets[0].set_max_output_buffer(0, 1024)
    stream, sink = pdu.pdu_to_tagged_stream(gr.types.byte_t, "packet_len"), blocks.vector_sink_b()
    flowgraph.msg_connect(stages[-1], "pdus", stream, "pdus")
    flowgraph.connect(stream, sink)
    run_to_end(flowgraph)
    assert bytes(sink.data()) == b"".join(frame.payload for frame in frames(2, link))


def test_a_stock_tagged_stream_block_takes_a_whole_long_frame():
    link = load_link("mimo-2x4")
    packets = pdu.tagged_stream_to_pdu(gr.types.complex_t, "packet_len")
    flowgraph = chain(blocks.vector_source_b([0] * 2000), rlchest.encoder(link), packets)
    tap = Tap(flowgraph, packets, "pdus")
    run_to_end(flowgraph)
    assert [len(symbols) for _, symbols in tap.messages()] == [10240] * 2
