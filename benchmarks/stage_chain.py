"""The receiver as a chain of stage blocks."""

from typing import Any

from gnuradio import gr

from rlchest.blocks.stages.decoder import decoder
from rlchest.blocks.stages.demapper import demapper
from rlchest.blocks.stages.estimators import em_refiner, lmmse_estimator, rl_estimator
from rlchest.blocks.stages.synchroniser import synchroniser
from rlchest.errors import unknown
from rlchest.flowgraphs.running import chain
from rlchest.links.link import Link

# The estimators that the stage blocks can be wired as: the RL estimator's policy, and whether the refiner is in.
WIRINGS = {
    "lmmse": (None, False),
    "rl": ("rl", False),
    "rl-subblock": ("rl-subblock", False),
    "em": (None, True),
    "rl-em": ("rl", True),
}


def stage_receiver(source: Any, link: Link, sample_rate: float | None = None) -> tuple[gr.top_block, list[Any]]:
    """A flowgraph that receives ``source`` with the link's estimator, and its stages, as `run` takes them.

    The last is the decoder, whose ``pdus`` and ``telemetry`` are left to wire.
    """
    if link.estimator not in WIRINGS:
        raise unknown("estimator for the stage blocks", link.estimator, WIRINGS)
    policy, refined = WIRINGS[link.estimator]
    estimators: list[Any] = [rl_estimator(link, policy)] if policy else []
    estimators += [em_refiner(link)] if refined else []
    stages = [synchroniser(link, sample_rate), lmmse_estimator(link), demapper(link), decoder(link)]
    flowgraph = chain(source, *stages)
    for estimator in estimators:
        wire_estimator(flowgraph, estimator, *stages[-2:])
    return flowgraph, estimators + stages


def wire_estimator(flowgraph: gr.top_block, estimator: Any, demapper: Any, decoder: Any) -> None:
    flowgraph.msg_connect(demapper, "apps", estimator, "apps")
    flowgraph.msg_connect(decoder, "verdicts", estimator, "verdicts")
    flowgraph.msg_connect(estimator, "estimates", demapper, "estimates")
