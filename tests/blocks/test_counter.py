import numpy as np
import pytest
from gnuradio import blocks, gr, rlchest

from blocks.wiring import Sender, Tap, run_to_end
from rlchest.blocks.base.messages import pdu


def test_missed_frames_count_once_and_a_new_transfer_is_no_gap():
    good, half = [1, 1, 1, 1], [1, 1, 0, 0]
    # Transfer 1 is joined at frame 5; one of 6 and 7 fails, and the other is missed.
    bursts = [(1, 5, good), (-1, -1, half), (1, 8, good), (2, 100, good), (2, 100, good)]
    messages = [pdu({"transfer": name, "sequence": n, "crc_ok": np.array(ok, bool)}) for name, n, ok in bursts]
    flowgraph, counter, sink = gr.top_block(), rlchest.error_counter(4, stream=True), blocks.vector_sink_f()
    flowgraph.msg_connect(Sender(messages), "out", counter, "telemetry")
    flowgraph.connect(counter, sink)
    rates = Tap(flowgraph, counter, "rates")
    run_to_end(flowgraph)
    totals = {"frames": 6, "frames_lost": 2, "blocks": 24, "blocks_failed": 6, "fer": 0.25, "bler": 0.25}
    assert counter.rates() == rates.message(-1)[0] == totals
    assert sink.data() == pytest.approx([0, 0.25, 0.375, 0.375, 0.25])
