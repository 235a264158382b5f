"""A miswired loop, a mismatched link or a malformed message gives one clear line, and the flowgraph ends."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, rlchest

from blocks.wiring import SMALL, Player, Sender, Tap, air, plain_stages, run_to_end
from rlchest import InputError
from rlchest.blocks.base.messages import pdu
from rlchest.flowgraphs.running import chain
from stage_chain import wire_estimator

pytestmark = pytest.mark.usefixtures("small_buffers")
OTHER = SMALL.replace(blocks=5)


def refused(flowgraph, block, words, capsys):
    run_to_end(flowgraph)
    assert isinstance(block.faults.error, InputError)
    assert words in str(block.faults.error)
    assert "\n" not in str(block.faults.error)
    assert f"has stopped: {block.faults.error}\n" in capsys.readouterr().err


def endless():
    return Player(air(2), repeat=True)


@pytest.mark.parametrize(
    ("wires", "reporter", "words"),
    [
        ({"apps", "verdicts"}, 2, "wire its 'estimates' to this block"),
        ({"apps"}, 2, "wire its 'estimates' to this block"),
        ({"estimates", "verdicts"}, 2, "wire this block's 'apps' to it"),
        ({"estimates"}, 2, "wire this block's 'apps' to it"),
        ({"apps", "estimates"}, 3, "wire this block's 'verdicts' to it"),
    ],
    ids=lambda value: "+".join(sorted(value)) if isinstance(value, set) else None,
)
@pytest.mark.parametrize("beside_another", [False, True])
def test_a_missing_wire_is_named(wires, reporter, words, beside_another, capsys):
    stages, estimator = plain_stages(), rlchest.rl_estimator(SMALL)
    flowgraph = chain(endless(), *stages)
    ends = {"apps": (stages[2], estimator), "verdicts": (stages[3], estimator), "estimates": (estimator, stages[2])}
    for port in wires:
        flowgraph.msg_connect(ends[port][0], port, ends[port][1], port)
    if beside_another:
        wire_estimator(flowgraph, rlchest.em_refiner(SMALL), *stages[2:])
    refused(flowgraph, stages[reporter], words, capsys)


def test_a_missing_wire_is_named_even_if_no_frame_comes(capsys):
    stages, estimator = plain_stages(), rlchest.rl_estimator(SMALL)
    flowgraph = chain(Player(np.zeros((4, 10), np.complex64)), *stages)
    flowgraph.msg_connect(estimator, "estimates", stages[2], "estimates")
    refused(flowgraph, stages[2], "gets no APPs", capsys)


def test_a_loop_without_a_decoder_times_out(capsys):
    *front, demapper, _ = plain_stages(timeout=0.3)
    flowgraph, estimator = chain(endless(), *front, demapper, blocks.null_sink(4)), rlchest.rl_estimator(SMALL)
    flowgraph.msg_connect(demapper, "apps", estimator, "apps")
    flowgraph.msg_connect(estimator, "estimates", demapper, "estimates")
    refused(flowgraph, demapper, "has not answered for 0.3 s", capsys)


def test_telemetry_in_the_place_of_verdicts_is_refused(capsys):
    stages, estimator = plain_stages(), rlchest.em_refiner(SMALL)
    flowgraph = chain(endless(), *stages)
    wire_estimator(flowgraph, estimator, *stages[2:])
    flowgraph.msg_connect(stages[3], "telemetry", estimator, "verdicts")
    refused(flowgraph, estimator, "has no 'kind'", capsys)


def test_a_left_out_stage_is_named(capsys):
    synchroniser, _, demapper, decoder = plain_stages()
    refused(chain(endless(), synchroniser, demapper, decoder), demapper, "wire the LMMSE estimator", capsys)
    lmmse = rlchest.lmmse_estimator(SMALL)
    refused(chain(blocks.null_source(32), lmmse, blocks.null_sink(32)), lmmse, "wire the synchroniser", capsys)


def test_a_block_that_drops_items_between_stages_is_noticed(capsys):
    synchroniser, lmmse, *rest = plain_stages()
    flowgraph = chain(endless(), synchroniser, blocks.keep_one_in_n(32, 2), lmmse, *rest)
    refused(flowgraph, lmmse, "cut short", capsys)


@pytest.mark.parametrize("odd", [1, 2, 3])
def test_a_stage_with_another_link_names_the_field(odd, capsys):
    stages = list(plain_stages())
    stages[odd] = plain_stages(OTHER)[odd]
    flowgraph = chain(endless(), *stages)
    if odd == 3:  # the first to reach it is then a trial
        wire_estimator(flowgraph, rlchest.rl_estimator(SMALL), *stages[2:])
    refused(flowgraph, stages[odd], "a link with blocks=4, and this block blocks=5", capsys)


def test_an_estimator_with_another_link_names_the_field(capsys):
    stages = plain_stages()
    flowgraph = chain(endless(), *stages)
    wire_estimator(flowgraph, rlchest.rl_estimator(OTHER), *stages[2:])
    refused(flowgraph, stages[2], "a link with blocks=5, and this block blocks=4", capsys)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: rlchest.demapper("alamouti-2x1"), "is for flat links"),
        (lambda: rlchest.rl_estimator("alamouti-2x1"), "is for flat links"),
        (lambda: rlchest.rl_estimator(SMALL, "em"), "unknown policy"),
        (lambda: rlchest.receiver(SMALL, estimator="genie"), "only in sweeps"),
        (lambda: rlchest.demapper(SMALL, timeout=0), "above 0"),
        (lambda: rlchest.error_counter(0), "a frame or more"),
    ],
)
def test_bad_parameters_are_refused_at_once(make, words):
    with pytest.raises(InputError, match=words):
        make()


class Scripted(rlchest.loop_estimator):
    def __init__(self, script):
        super().__init__(SMALL)
        self.script = script

    def estimate(self, batch):
        self.script(self, batch)
        return {"channel": batch.channel}


def asking(**changes):
    def script(_, batch):
        request = {"frames": np.array([0]), "blocks": np.array([0]), "channel": batch.channel[0, :1]}
        batch.tell("detect", **{**request, "noise": batch.noise[0, :1], **changes})

    return script


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (lambda block, _: block.publish("estimates", pmt.from_long(3)), "is not a PDU"),
        (lambda block, _: block.publish("estimates", pmt.cons(pmt.intern("a"), pmt.intern("b"))), "is not a PDU"),
        (lambda block, _: block.publish("estimates", pdu({})), "has no 'kind'"),
        (lambda block, _: block.publish("estimates", pdu({"kind": 4})), "'kind' that is no str"),
        (lambda _, batch: batch.tell("guess", batch.channel), "unknown kind 'guess'"),
        (lambda _, batch: batch.tell("done", batch.channel[:, 0]), "has 'data' shaped"),
        (asking(noise=None), "has no 'noise'"),
        (asking(blocks=np.array([4])), "outside the batch"),
        (asking(frames=np.array([-1])), "outside the batch"),
        (asking(frames=np.array([0.5])), "'frames' of float64"),
        (asking(frames=np.zeros(0, int)), "'frames' shaped (0,)"),
        (asking(channel=np.ones((1, 2, 4), complex)), "not (n, 4, 2)"),
        (asking(channel=np.ones((3, 4, 2), complex)), "evenly"),
        (asking(prior=np.ones((1, 7), np.float32)), "has 'prior' shaped"),
        (asking(slots=(60, 70)), "'slots' that are no"),
    ],
)
def test_a_malformed_message_is_refused(script, words, capsys):
    stages = plain_stages()
    flowgraph = chain(Player(air(2)), *stages)
    wire_estimator(flowgraph, Scripted(script), *stages[2:])
    refused(flowgraph, stages[2], words, capsys)


def test_an_estimate_that_is_not_a_number_costs_only_its_frames():
    def spoil(_, batch):
        batch.channel[0] = np.nan

    stages = plain_stages()
    flowgraph = chain(Player(air(1)), *stages)
    wire_estimator(flowgraph, Scripted(spoil), *stages[2:])
    pdus, telemetry = Tap(flowgraph, stages[3], "pdus"), Tap(flowgraph, stages[3], "telemetry")
    run_to_end(flowgraph)
    assert (len(pdus), len(telemetry)) == (0, 1)


@pytest.mark.parametrize(("make", "port"), [(rlchest.error_counter, "telemetry"), (None, "pdus")])
def test_a_message_that_is_no_pdu_is_refused_by_the_other_inputs(make, port, capsys):
    block = make() if make else rlchest.transmitter(SMALL, pdus=True, vector=True)
    flowgraph = gr.top_block() if make else chain(block, blocks.null_sink(16))
    flowgraph.msg_connect(Sender([pmt.intern("hello")]), "out", block, port)
    refused(flowgraph, block, "is not a PDU", capsys)
