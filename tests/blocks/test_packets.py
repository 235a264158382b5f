"""Whole packets, sinks that send only full buffers, and queues of PDUs at the end."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, rlchest
from hypothesis import given
from hypothesis import strategies as st

from blocks.wiring import CAPACITY, SMALL, Sender, Tap, await_end, plain_stages, run_to_end, stop, until
from rlchest import InputError
from rlchest.blocks.base.messages import pdu
from rlchest.blocks.base.relay import Relay
from rlchest.flowgraphs.running import chain
from rlchest.transfer import framing

LINK = SMALL.replace(rx_antennas=2)
PACKETS = [np.random.default_rng(size).bytes(size) for size in (1500, 0, CAPACITY, CAPACITY + 1, 1)]


def sending(staged, pad_to=0, fill_gaps=False, **options):
    shaping = {"vector": True, "pad_to": pad_to, "fill_gaps": fill_gaps}
    if staged:
        return [rlchest.encoder(LINK, **options), rlchest.pilot_inserter(LINK), rlchest.burst_shaper(LINK, **shaping)]
    return [rlchest.transmitter(LINK, **options, **shaping)]


def payloads(tap):
    return [frame.payload for frame in tap.frames()]


@pytest.mark.parametrize("staged", [False, True])
def test_packets_arrive_as_they_were_sent(staged):
    row = sending(staged, whole_packets=True, transfer=2**32 - 2)
    if staged:
        row += [rlchest.synchroniser(LINK, vector=True), *plain_stages(LINK)[1:3]]
    row.append(
        rlchest.decoder(LINK, whole_packets=True) if staged else rlchest.receiver(LINK, vector=True, whole_packets=True)
    )
    flowgraph = chain(*row)
    flowgraph.msg_connect(Sender([pdu({}, each) for each in PACKETS]), "out", row[0], "pdus")
    heard = Tap(flowgraph, row[-1], "pdus")
    run_to_end(flowgraph)
    assert payloads(heard) == PACKETS


@given(st.sets(st.integers(0, 11)))
def test_a_lost_frame_costs_its_packet_and_no_other(lost):
    sent = [bytes([n]) * 30 for n in range(4)]  # of one length, so that offsets alone would mix them
    frames = [frame for n, packet in enumerate(sent) for frame in framing.packet_frames(packet, 10, n)]
    reassembler = framing.Reassembler()
    joined = [reassembler.add(frame) for n, frame in enumerate(frames) if n not in lost]
    spoiled = {n // 3 for n in lost}
    assert [each.payload for each in joined if each] == [each for n, each in enumerate(sent) if n not in spoiled]


def test_a_packet_has_a_largest_size_at_both_ends(monkeypatch):
    frames = framing.packet_frames(bytes(30), 10, 0)
    monkeypatch.setattr(framing, "LARGEST_PACKET", 29)
    assert not any(map(framing.Reassembler().add, frames))
    with pytest.raises(InputError, match="over the limit"):
        framing.packet_frames(bytes(30), 10, 0)


def full_buffers(size):
    return blocks.stream_to_vector(16, size), blocks.vector_to_stream(16, size)


@pytest.mark.parametrize("staged", [False, True])
def test_padding_pushes_a_files_tail_through_a_sink_of_full_buffers(staged):
    receiver = rlchest.receiver(LINK, vector=True)
    row = [*sending(staged, pad_to=4096), *full_buffers(4096), receiver]
    flowgraph = chain(blocks.vector_source_b(list(PACKETS[0])), *row)
    heard = Tap(flowgraph, receiver, "pdus")
    run_to_end(flowgraph)
    assert b"".join(payloads(heard)) == PACKETS[0]
    assert row[-3].nitems_read(0) == row[-4].outlets[0].nitems_written(0)


@pytest.mark.parametrize("option", [{"pad_to": 4096}, {"fill_gaps": True}])
def test_a_lone_packet_gets_through_a_sink_of_full_buffers(option):
    (transmitter,), receiver = sending(False, pdus=True, **option), rlchest.receiver(LINK, vector=True)
    flowgraph = chain(transmitter, *full_buffers(4096), receiver)
    heard = Tap(flowgraph, receiver, "pdus")
    flowgraph.start()
    try:
        if "fill_gaps" in option:
            until(lambda: receiver.intake.nitems_read(0) > 50_000)
        transmitter.mailbox.post("pdus", pdu({}, b"alone"))
        until(lambda: len(heard))
    finally:
        stop(flowgraph)
    assert payloads(heard) == [b"alone"]


@pytest.mark.parametrize("options", [{"pad_to": -1}, {"pad_to": 2.5}, {"fill_gaps": True, "clock": float}])
def test_options_that_cannot_work_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        rlchest.transmitter(LINK, **options)


@pytest.mark.usefixtures("small_buffers")
@pytest.mark.parametrize("ended", [False, "at once", "while it is busy"])
def test_a_stop_leaves_queued_pdus_alone_and_a_restart_sends_them_all(ended):
    (transmitter,), receiver = sending(False, pdus=True), rlchest.receiver(LINK, vector=True)
    modulated, chunk, halted = [], transmitter.chunk, transmitter.outlets[0].halted

    def hold_the_first(frame):
        modulated.append(frame)
        if len(modulated) == 1:
            halted.wait()
        return chunk(frame)

    transmitter.chunk = hold_the_first
    flowgraph, sent = chain(transmitter, receiver), [bytes(2 * CAPACITY), *(bytes([n]) for n in range(30))]
    heard = Tap(flowgraph, receiver, "pdus")
    flowgraph.start()
    for each in sent:
        transmitter.mailbox.post("pdus", pdu({}, each))
    if ended == "while it is busy":
        until(lambda: modulated)
    if ended:
        transmitter.mailbox.post("system", pmt.cons(pmt.intern("done"), pmt.from_long(1)))
    until(lambda: modulated)
    stop(flowgraph)
    assert len(modulated) == 1
    flowgraph.start()
    if ended:
        await_end(flowgraph)
    else:
        until(lambda: len(heard) > len(sent))
        stop(flowgraph)
    assert payloads(heard) == [bytes(CAPACITY)] * 2 + sent[1:] + [b""] * bool(ended)


def test_a_message_sent_just_before_the_end_reaches_a_stock_block():
    class LastWord(Relay):
        def finish(self, ended):
            self.mailbox.publish("out", pdu({}, b"last"))

    source, block, flowgraph = (
        blocks.vector_source_b([0]),
        LastWord("last word", [np.uint8], publishes=["out"]),
        gr.top_block(),
    )
    flowgraph.connect(source, block)
    heard = Tap(flowgraph, block, "out")
    for _ in range(100):
        source.rewind()
        run_to_end(flowgraph)
    assert len(heard) == 100
