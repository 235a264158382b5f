import runpy
from pathlib import Path

import numpy as np
import pytest
from gnuradio import blocks, rlchest

from blocks.wiring import (
    SMALL,
    Player,
    Tap,
    air,
    collected,
    frames,
    plain_stages,
    run_to_end,
    sinks,
    stop,
    until,
)
from rlchest.blocks.stages.frames import FrameStage
from rlchest.blocks.stages.synchroniser import received_stream
from rlchest.flowgraphs.running import chain
from rlchest.transfer.framing import Framer
from stage_chain import stage_receiver, wire_estimator

ROOT = Path(__file__).parents[2]
COUNT = 8
# The channel moves fast enough for every estimator to lose some blocks, and each to lose different ones.
HARD = {"snr": -2, "fading": "jakes:1e-3", "cfo": 3000, "seed": 1}


def outcome(flowgraph, block, *arguments):
    pdus, telemetry = Tap(flowgraph, block, "pdus"), Tap(flowgraph, block, "telemetry")
    run_to_end(flowgraph, *arguments)
    return pdus.frames(), telemetry


def by_one_block(link, samples):
    receiver = rlchest.receiver(link)
    return outcome(chain(Player(samples), receiver), receiver)


def by_stages(link, samples, buffer=None, most_items=10_000_000):
    flowgraph, stages = stage_receiver(Player(samples, buffer=buffer), link)
    for stage in stages[-4:-1] if buffer else ():
        stage.outlets[0].set_max_output_buffer(0, buffer)
    result = outcome(flowgraph, stages[-1], most_items)
    assert [stage.faults.error for stage in stages] == [None] * len(stages)
    return result


def assert_same(got, wanted):
    assert got[0] == wanted[0]
    for key in ("crc_ok", "sequence", "time", "frequency_offset", "channel", "selected", "hit"):
        np.testing.assert_array_equal(got[1].column(key), wanted[1].column(key), key)
    np.testing.assert_allclose(got[1].column("snr_db"), wanted[1].column("snr_db"))


@pytest.mark.parametrize("estimator", ["lmmse", "rl", "rl-subblock", "rl-em"])
def test_the_stages_decode_what_the_receiver_does_on_every_run_and_with_any_buffers(estimator):
    link, samples = SMALL.replace(estimator=estimator), np.hstack([air(COUNT, **HARD), air(2)])
    wanted = by_one_block(link, samples)
    assert wanted[0][-1] == frames(2)[-1]
    assert not wanted[1].column("crc_ok").all()
    buffers = [(None, 10_000_000), (512, 10_000_000), (4096, 1000), (None, 333), (16384, 10_000_000)]
    for sizes in buffers * 2:
        assert_same(by_stages(link, samples, *sizes), wanted)


@pytest.mark.parametrize(
    "changes",
    [
        {"estimator": "em"},
        {"estimator": "rl", "passes": 3},
        {"estimator": "rl-em", "passes": 2},
        {"estimator": "em", "code": "convolutional", "detector": "mmse", "passes": 3},
    ],
    ids=str,
)
def test_they_agree_for_the_refiner_alone_and_over_several_passes(changes):
    link = SMALL.replace(**changes)
    samples = air(COUNT, link, **HARD)
    assert_same(by_stages(link, samples), by_one_block(link, samples))


@pytest.mark.parametrize("estimator", ["lmmse", "rl", "em", "rl-em"])
@pytest.mark.parametrize("pulses", ["20:0.1", "-3:0.1"])
def test_they_agree_under_pulses(estimator, pulses):
    link, samples = SMALL.replace(estimator=estimator), air(COUNT, pulses=pulses, snr=8)
    got, wanted = by_stages(link, samples), by_one_block(link, samples)
    assert_same(got, wanted)
    assert len(got[0]) >= COUNT - 1
    assert got[1].column("hit").any() or pulses != "20:0.1"


def test_slots_that_are_not_finite_are_erased_as_in_the_library():
    link = SMALL.replace(estimator="rl-em")

    def spoil(packets):
        for packet in packets:
            packet.items[-100::7, 1] = np.nan
        return packets

    spoiler = Meddler(1)
    spoiler.process = spoil
    synchroniser, *rest = plain_stages(link)
    flowgraph = chain(Player(air(3)), synchroniser, spoiler, *rest)
    wire_estimator(flowgraph, rlchest.rl_estimator(link), *rest[1:])
    assert outcome(flowgraph, rest[-1])[0] == frames(3)


@pytest.mark.parametrize("port", ["apps", "estimates", "verdicts"])
def test_a_listener_on_the_loop_gets_its_messages_and_changes_nothing(port):
    """Among themselves our blocks skip PMT, so this is also the test of their real messages."""
    link, samples = SMALL.replace(estimator="rl-em", passes=2), air(COUNT, **HARD)
    flowgraph, stages = stage_receiver(Player(samples), link)
    senders = {"apps": stages[-2:-1], "estimates": stages[:2], "verdicts": stages[-1:]}[port]
    taps = [Tap(flowgraph, sender, port) for sender in senders]
    assert_same(outcome(flowgraph, stages[-1]), by_one_block(link, samples))
    kinds = {"apps": {"frames", "apps"}, "estimates": {"join", "detect", "decode", "done"}, "verdicts": {"verdicts"}}
    assert [set(tap.column("kind")) for tap in taps] == [kinds[port]] * len(taps)


def test_each_estimator_that_is_wired_in_saves_blocks():
    samples = air(40, **HARD)
    failed = {
        name: np.sum(by_stages(SMALL.replace(estimator=name), samples)[1].column("crc_ok") == 0)
        for name in ("lmmse", "rl", "em", "rl-em")
    }
    assert failed["lmmse"] > failed["rl"] > failed["rl-em"]
    assert failed["lmmse"] > failed["em"]


class Meddler(FrameStage):
    def __init__(self, factor):
        super().__init__("meddler", SMALL, received_stream(SMALL), received_stream(SMALL))
        self.factor = factor

    def process(self, packets):
        return [packet.passing(channel=self.factor * packet.tag["channel"]) for packet in packets]


@pytest.mark.parametrize(("factor", "delivered"), [(1, 3), (1j, 0)])
def test_the_pilot_only_chain_uses_the_estimate_in_the_tag(factor, delivered):
    synchroniser, lmmse, demapper, decoder = plain_stages()
    got, telemetry = outcome(chain(Player(air(3)), synchroniser, lmmse, Meddler(factor), demapper, decoder), decoder)
    assert (len(got), len(telemetry)) == (delivered, 3)


def test_a_listener_gets_the_apps_of_the_pilot_only_chain():
    stages = plain_stages()
    flowgraph = chain(Player(air(1)), *stages)
    apps = Tap(flowgraph, stages[2], "apps")
    run_to_end(flowgraph)
    ((entries, _),) = apps.messages()
    sent = SMALL.transmit(Framer(SMALL).pack(frames(1)))[0, SMALL.pilot_slots :]
    assert entries["mean_shape"] == (4, 64, 2)
    assert np.mean(abs(entries["mean"] - sent.ravel()) ** 2) < 0.02


@pytest.mark.parametrize("after_rl", [False, True])
def test_the_documented_estimator_saves_blocks(after_rl):
    example = ROOT / "examples" / "own_estimator.py"
    assert example.read_text() in (ROOT / "docs" / "reference" / "messages.md").read_text()
    samples, stages = air(40, **HARD), plain_stages()
    flowgraph = chain(Player(samples), *stages)
    for estimator in [runpy.run_path(str(example))["own_estimator"](SMALL), rlchest.rl_estimator(SMALL)][
        : 1 + after_rl
    ]:
        wire_estimator(flowgraph, estimator, *stages[2:])
    pilot_only = by_stages(SMALL.replace(estimator="lmmse"), samples)[1].column("crc_ok").sum()
    assert outcome(flowgraph, stages[3])[1].column("crc_ok").sum() > pilot_only


@pytest.mark.parametrize("one_block", [False, True])
def test_equalised_symbols_lie_near_those_sent(one_block):
    source, sink = Player(air(3, snr=25, gain=1e-3)), blocks.vector_sink_c()
    if one_block:
        flowgraph = chain(source, rlchest.receiver(SMALL, symbols=True), sink)
    else:
        *front, demapper, decoder = plain_stages(symbols=True)
        flowgraph = chain(source, *front, demapper)
        flowgraph.connect(demapper, decoder)
        flowgraph.connect((demapper, 1), sink)
    run_to_end(flowgraph)
    sent = SMALL.transmit(Framer(SMALL).pack(frames(3)))[:, SMALL.pilot_slots :]
    assert np.mean(abs(sink.data() - sent.ravel()) ** 2) < 0.02


@pytest.mark.parametrize(("link", "rate"), [(SMALL, None), (SMALL.replace(tx_antennas=1), 2.5e6)])
def test_the_transmit_stages_make_the_transmitters_samples(link, rate):
    staged = rlchest.encoder(link, transfer=5), rlchest.pilot_inserter(link), rlchest.burst_shaper(link, rate)
    made = []
    for row in (staged, [rlchest.transmitter(link, rate, transfer=5)]):
        flowgraph = chain(blocks.vector_source_b(list(range(100))), *row)
        made.append(sinks(flowgraph, row[-1]))
        run_to_end(flowgraph)
    assert collected(made[0]).size > 3000
    np.testing.assert_array_equal(*map(collected, made))


def test_the_estimator_and_the_policy_can_be_changed():
    samples = air(40, **HARD)
    receiver = rlchest.receiver(SMALL, estimator="lmmse")
    receiver.set_estimator("rl-subblock")
    wanted = outcome(chain(Player(samples), receiver), receiver)
    flowgraph, stages = stage_receiver(Player(samples), SMALL.replace(estimator="rl"))
    stages[0].set_policy("rl-subblock")
    assert_same(outcome(flowgraph, stages[-1]), wanted)


def test_the_channel_can_be_changed_while_it_runs(small_buffers):
    channel, receiver = rlchest.fading_channel(SMALL, snr=30), rlchest.receiver(SMALL)
    channel.set_cfo(5000)
    transmitter = rlchest.transmitter(SMALL)
    flowgraph = chain(blocks.vector_source_b([1] * 50, True), transmitter, channel, receiver)
    telemetry = Tap(flowgraph, receiver, "telemetry")
    flowgraph.start()
    until(lambda: len(telemetry))
    channel.set_snr(5)
    until(lambda: telemetry.message(-1)[0]["snr_db"] < 15)
    stop(flowgraph)
    first, _ = telemetry.message(0)
    assert first["snr_db"] > 20
    assert first["frequency_offset"] == pytest.approx(5000, abs=100)


def test_the_blocks_find_a_signal_aside_and_take_its_offset():
    samples = air(2, cfo=3e5)
    for offset, wanted in ((None, frames(2)), (3e5, frames(2)), (-3e5, [])):
        receiver = rlchest.receiver(SMALL, offset=offset)
        assert outcome(chain(Player(samples), receiver), receiver)[0] == wanted
        stages = rlchest.synchroniser(SMALL, offset=offset), *plain_stages()[1:]
        assert outcome(chain(Player(samples), *stages), stages[-1])[0] == wanted
