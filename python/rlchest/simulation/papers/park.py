"""EM with virtual pilots on a multi-user downlink. The links are ``mu-ofdm-4``, ``mu-ofdm-8`` and ``mu-ofdm-16``."""

from collections.abc import Iterator

import numpy as np

from rlchest.arrays import Bits, Real
from rlchest.links.catalogue import load_link
from rlchest.links.ofdm.link import OfdmLink
from rlchest.links.oracle import Oracle
from rlchest.simulation.draws import draw
from rlchest.simulation.papers import Claim, Lab, beats_claim, gain_claim
from rlchest.simulation.sweep.plots import Curve, Panel, against_snr
from rlchest.simulation.sweep.results import Results

TITLE = 'Park, Choi, Seol and Shim, "Expectation-Maximization-based Channel Estimation for Multiuser MIMO Systems"'

_PAPERS, _SINGLE, _SIC = "em-select-paper", "lmmse:detector=single-user", ":detector=mmse-sic"
_ESTIMATORS = ["lmmse", _SINGLE, "em-single", _PAPERS, "em-select", "em", "perfect"]
_SWEEPS = {4: ("0,2,3,4", 2048), 8: ("-3,-1,0,1", 256), 16: ("-4,-3,-2,-1", 128)}  # by layers: SNRs and frames
_CLAIMED_DB = {  # the paper's gain over each baseline, and its figure
    4: ({"lmmse": 0.7, "em-single": 3.0}, 7),
    8: ({_SINGLE: 4.0, "em-single": 2.5}, 9),
    16: ({"lmmse": 2.0, "em-single": 3.0}, 10),
}
_EXIT_SNR_DB = -1.0
_DEVIATIONS = (0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 8)  # of the Gaussian LLRs that stand for the other side


def reproduce(lab: Lab) -> Iterator[Claim]:
    sweeps = {}
    for layers in lab.size(list(_SWEEPS), [4]):
        snrs, frames = _SWEEPS[layers]
        sweeps[layers] = lab.sweep(f"{layers}-layers", f"mu-ofdm-{layers}", _ESTIMATORS, snrs, frames=frames)
        yield from _claims(layers, sweeps[layers])
    for name, metric in (("mse", "nmse_db"), ("bler", "bler"), ("throughput", "throughput")):
        lab.plot(name, *(against_snr(results, metric) for results in sweeps.values()))

    sic = lab.sweep("sic", "mu-ofdm-4", ["lmmse" + _SIC, _PAPERS, _PAPERS + _SIC], "2,3,4", frames=512)
    yield beats_claim(f"4 layers: `{_PAPERS}` is better with MMSE-SIC (Fig. 8)", sic, _PAPERS + _SIC, _PAPERS)
    text = "4 layers: with MMSE-SIC it gains 1 dB over `lmmse` (Fig. 8)"
    yield gain_claim(text, sic, _PAPERS + _SIC, "lmmse" + _SIC, at_least=0.9)
    yield _exit_chart(lab)


def _claims(layers: int, results: Results) -> Iterator[Claim]:
    gains, figure = _CLAIMED_DB[layers]
    for name in (_PAPERS, "em-select", "em-single", "em"):
        cuts = [1 - 10 ** (-(point.nmse_gain_db or 0) / 10) for point in results.curve(name)]
        measured = f"{min(cuts):.0%} to {max(cuts):.0%}"
        if name == _PAPERS:
            text = f"{layers} layers: `{name}` cuts the MSE of `lmmse`, by 15% or more (Fig. {figure})"
            yield Claim(text, measured, min(cuts) >= 0.15)
        elif name == "em-single" and layers == 4:
            yield Claim(f"4 layers: the cut by `{name}` is marginal, under 15% (Fig. 7)", measured, max(cuts) < 0.15)
        else:
            yield Claim(f"Not in the paper: {layers} layers, the cut by `{name}`", measured)
    for baseline, claimed in gains.items():
        text = f"{layers} layers: `{_PAPERS}` gains {claimed:g} dB over `{baseline}` (Fig. {figure})"
        yield gain_claim(text, results, _PAPERS, baseline, at_least=claimed - 0.1)
    for name in ("em-select", "em", "perfect"):
        yield gain_claim(f"Not in the paper: {layers} layers, `{name}` over `lmmse`", results, name, "lmmse")


def _exit_chart(lab: Lab) -> Claim:
    """Each layer's decoder is replaced by Gaussian LLRs, from which the estimator and then the detector learn."""
    link, rng = load_link("mu-ofdm-8"), np.random.default_rng(lab.seed)
    assert isinstance(link, OfdmLink)
    drawn, deviations = draw(link, lab.size(32, 1), rng), lab.size(_DEVIATIONS, _DEVIATIONS[::4])
    noise_var, data = link.noise_var(_EXIT_SNR_DB), drawn.symbols[:, link.resource_grid.is_data].swapaxes(1, 2)
    bits = link.constellation.labels[abs(data[..., None] - link.constellation.points).argmin(axis=-1)]
    bits = bits.reshape(*data.shape[:2], -1)  # (frames, layers, coded bits)
    priors = [_gaussian_llr(bits, deviation, rng) for deviation in deviations]
    given = [_information(prior, bits) for prior in priors]

    def detected(name: str, prior: Real) -> float:
        variant = link.replace(estimator=name)
        assert isinstance(variant, OfdmLink)
        oracle = Oracle(name, drawn.truth(noise_var)) if name == "perfect" else None
        llr = variant.receiver.detect_with_priors(drawn.received(noise_var), prior, oracle)[:, 0]
        return _information(llr, bits[:, 0])

    gained = {name: [detected(name, prior) for prior in priors] for name in ("lmmse", _PAPERS, "em", "perfect")}
    inputs = [_gaussian_llr(bits[:, 0], each, rng) for each in lab.size(np.arange(0.2, 4, 0.1), np.arange(1.0, 4))]
    outputs = [link.block_code.word.decode(llr, soft=True).extrinsic for llr in inputs]
    needed, returned = ([_information(llr, bits[:, 0]) for llr in side] for side in (inputs, outputs))
    decoder = Curve("decoder", np.maximum.accumulate(returned).tolist(), needed)
    title = f"{link.name} at {_EXIT_SNR_DB:g} dB, the user's layer"
    curves = [*(Curve(name, given, values) for name, values in gained.items()), decoder]
    lab.plot("exit", Panel(title, "information from the decoders", "information from the detector", curves))
    lead = np.subtract(gained[_PAPERS], gained["lmmse"])[1:]
    text = f"8 layers: the detector's EXIT curve is higher with `{_PAPERS}` than with `lmmse` (Fig. 12)"
    return Claim(text, f"by {lead.min():.3f} to {lead.max():.3f} bit", bool(lead.min() > 0))


def _gaussian_llr(bits: Bits, deviation: float, rng: np.random.Generator) -> Real:
    return (deviation**2 * (bits - 0.5) + deviation * rng.standard_normal(bits.shape)).astype(np.float32)


def _information(llr: Real | None, bits: Bits) -> float:
    """The mutual information of LLRs and their bits. They are given their best scale, since max-log's are too large."""
    assert llr is not None
    wrong = np.where(bits, -llr, llr)
    return float(1 - min(np.logaddexp(0, scale * wrong).mean() for scale in (0.25, 0.5, 0.75, 1)) / np.log(2))
