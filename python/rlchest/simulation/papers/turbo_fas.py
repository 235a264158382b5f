"""The turbo FAS receiver with EM estimation. The links are ``massive-64x64`` and ``massive-64x50``."""

from collections.abc import Iterator, Sequence

import numpy as np

from rlchest.detection.table import DETECTORS
from rlchest.estimation.flat.memory import ChannelMemory
from rlchest.estimation.sufficient import from_decisions, from_pilots
from rlchest.links.catalogue import load_link
from rlchest.links.link import Link
from rlchest.simulation.draws import draw
from rlchest.simulation.papers import Claim, Lab, gain_claim
from rlchest.simulation.sweep.plots import Curve, Panel, against_snr

TITLE = "The turbo FAS paper (docs/methods/massive.md)"

_ESTIMATORS = ["ls", "em-hard", "em", "genie", "perfect"]
_AS_IN_PAPER = ":detector=fas-paper"
_SMALL = {"tx_antennas": 16, "rx_antennas": 16, "pilot_slots": 40, "block_slots": 64}  # for a quick run
_UNCODED_STEPS = 3


def reproduce(lab: Lab) -> Iterator[Claim]:
    size = lab.size({}, _SMALL)
    link = load_link("massive-64x64", **size)
    snrs = lab.size(list(range(4, 17, 2)), [4, 16])
    uncoded = {
        name: [_uncoded_mse(link, name, snr, lab.size(2, 1), lab.seed) for snr in snrs] for name in ("mmse", "fas")
    }
    results = lab.sweep("mse", link, ["ls", "em", "genie"], [2, 4, 6, 8, 10, 12], frames=4)
    # The paper's channel entries have variance 1 / rx, and its MSE is that of the whole matrix.
    coded = {name: [point.mse / link.rx_antennas for point in results.curve(name)] for name in results.estimators}
    lab.plot(
        "mse",
        _mse_panel("Uncoded, hard decisions (Fig. 2)", snrs, uncoded),
        _mse_panel("Coded (Fig. 3)", [point.snr_db for point in results.curve("em")], coded),
    )
    for level, claimed in ((1, 2), (0.5, 3.7)):
        fas, mmse = (np.interp(-np.log(level), -np.log(uncoded[name]), snrs, right=np.nan) for name in ("fas", "mmse"))
        measured = (
            f"{mmse - fas:+.1f} dB" if mmse > fas else f"FAS gets there at {fas:.1f} dB, MMSE not by {snrs[-1]} dB"
        )
        text = f"Uncoded, FAS gains {claimed} dB over MMSE at an MSE of {level} (Fig. 2)"
        yield Claim(text, measured, bool(np.nan_to_num(mmse, nan=snrs[-1]) - fas >= claimed))
    ls, em, genie = (10 * np.log10(coded[name][lab.size(4, -1)]) for name in results.estimators)
    yield Claim(
        "`em` reaches the full-data MSE from 10 dB (Fig. 3)", f"{em - genie:+.2f} dB at 10 dB", em - genie < 0.3
    )
    yield Claim("`em` gains about 9 dB of MSE over `ls` (Fig. 3)", f"{ls - em:.1f} dB", ls - em > 8.5)

    panels = []
    for name, figure, low in (("massive-64x64", 4, 3), ("massive-64x50", 5, 4)):
        ours = lab.sweep(name, name, _ESTIMATORS, f"{low}:{low + 4}:0.5", frames=8, target="ber=1e-3", **size)
        theirs = [each + _AS_IN_PAPER for each in _ESTIMATORS]
        paper = lab.sweep(f"{name}-paper", name, theirs, f"{low + 2}:{low + 7}:1", frames=4, target="ber=1e-3", **size)
        panels += [
            against_snr(paper, "ber", f"{name}, the paper's LLR"),
            against_snr(ours, "ber", f"{name}, extrinsic LLR"),
        ]
        for estimator, loss in (("genie", 0.75), ("em", 1.4), ("em-hard", 1.8), ("ls", 2.5)):
            text = f"{name}: `{estimator}` loses {loss} dB to `perfect` (Fig. {figure})"
            losses = (
                gain_claim(text, paper, "perfect" + _AS_IN_PAPER, estimator + _AS_IN_PAPER),
                gain_claim(text, ours, "perfect", estimator),
            )
            yield Claim(text, f"{losses[0].measured} with the paper's LLR; {losses[1].measured} with ours")
        yield gain_claim(
            f"{name}: `em` gains 0.4 dB over `em-hard` (Fig. {figure})", ours, "em", "em-hard", at_least=0.4
        )
        yield gain_claim(f"{name}: `em` gains 1 dB over `ls` (Fig. {figure})", ours, "em", "ls", at_least=1)
    lab.plot("ber", *(_without_changes(panel) for panel in panels))


def _without_changes(panel: Panel) -> Panel:
    return panel._replace(curves=[each._replace(label=each.label.partition(":")[0]) for each in panel.curves])


def _mse_panel(title: str, snrs: Sequence[float], curves: dict[str, list[float]]) -> Panel:
    return Panel(title, "SNR (dB)", "channel MSE", [Curve(name, snrs, mse) for name, mse in curves.items()], log=True)


def _uncoded_mse(link: Link, detector: str, snr_db: float, frames: int, seed: int) -> float:
    """Re-estimate from the detector's own decisions, with no decoder."""
    drawn, pilots = draw(link, frames, np.random.default_rng(seed)), link.to_dict()["pilot_slots"]
    received, where = drawn.received(link.noise_var(snr_db)), (np.arange(frames), np.zeros(frames, np.int64))
    memory = ChannelMemory(
        from_pilots(received[:, :pilots], drawn.symbols[:, :pilots]), np.zeros(2), least_squares=True
    )
    for _ in range(_UNCODED_STEPS):
        posterior = DETECTORS[detector](received[:, pilots:], memory.estimate(*where), link.constellation)
        memory.record(*where, from_decisions(received[:, pilots:], posterior.decision))
    return float(np.mean(abs(memory.estimate(*where).channel - drawn.channel[:, 0]) ** 2) * link.tx_antennas)
