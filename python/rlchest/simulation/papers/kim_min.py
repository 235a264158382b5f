"""Selection by reinforcement learning, once a sub-block. The links are ``mimo-4x4`` and ``mimo-2x4-16qam``."""

from collections.abc import Iterator, Sequence

from rlchest.simulation.papers import Claim, Lab, beats_claim, gain_claim
from rlchest.simulation.sweep.plots import Curve, Panel, against_snr
from rlchest.simulation.sweep.results import Results

TITLE = (
    'Kim and Min, "A Low-Complexity Algorithm for a Reinforcement Learning-Based Channel Estimator for MIMO Systems"'
)

_PROPOSED = "rl-subblock"
_BARE = ":reconstruct=false"  # the paper does not mention CRC reconstruction
_UNTRACKED = ":tracking=false"  # nor forgetting
_FRAMES = 768


def reproduce(lab: Lab) -> Iterator[Claim]:
    yield from _still_channels(lab)
    yield from _parameters(lab)
    yield from _changing_channels(lab)


def _still_channels(lab: Lab) -> Iterator[Claim]:
    rules = ["soft", "hard", "rl", _PROPOSED]
    bare, refined = [name + _BARE for name in rules], ["em", "rl-em", "rl-em:passes=3"]
    everyone = ["lmmse", *rules, *bare, *refined, "genie", "perfect"]
    qpsk = lab.sweep("qpsk", "mimo-4x4", everyone, "-5:0:1", frames=_FRAMES)
    few = ["lmmse", _PROPOSED, _PROPOSED + _BARE, "rl-em", "perfect"]
    qam = lab.sweep("16qam", "mimo-2x4-16qam", few, "-3:1:1", frames=_FRAMES)

    without = against_snr(qpsk, "bler", "without it", ["lmmse", *bare, "genie", "perfect"])
    lab.plot(
        "estimators",
        against_snr(qpsk, "bler", "with CRC reconstruction", ["lmmse", *rules, "genie", "perfect"]),
        without._replace(curves=[each._replace(label=each.label.removesuffix(_BARE)) for each in without.curves]),
        against_snr(qpsk, "bler", "beyond the paper", [_PROPOSED, *refined, "perfect"]),
    )
    for suffix, how in (("", "with CRC reconstruction"), (_BARE, "without it")):
        for other in ("soft", "rl"):
            text = f"`rl-subblock` beats `{other}` (Fig. 5), {how}"
            yield beats_claim(text, qpsk, _PROPOSED + suffix, other + suffix)
        yield gain_claim(
            f"Not in the paper: `rl-subblock` over `hard`, {how}", qpsk, _PROPOSED + suffix, "hard" + suffix
        )

    lab.plot("modulations", against_snr(qpsk, "bler", "4x4, QPSK", few), against_snr(qam, "bler", "2x4, 16-QAM", few))
    for results, name, claimed in ((qpsk, "QPSK", 1.2), (qam, "16-QAM", 0.7)):
        for suffix, how in (("", "with CRC reconstruction"), (_BARE, "without it")):
            text = f"It gains about {claimed} dB over `lmmse` on {name} (Fig. 6), {how}"
            yield gain_claim(text, results, _PROPOSED + suffix, "lmmse", at_least=claimed - 0.1)
    pairs = ("rl-em", _PROPOSED), ("rl-em", "em"), ("perfect", "rl-em"), ("rl-em:passes=3", "perfect")
    for name, other in pairs:
        yield gain_claim(f"Not in the paper: `{name}` over `{other}`", qpsk, name, other)


def _parameters(lab: Lab) -> Iterator[Claim]:
    """Reconstruction would replace most of what the policy selects, and hide its parameters; so it is off."""
    discounts = (0.1, 0.5, 0.9)
    experiments = [  # each with the values from the one that the paper finds worst to its best
        ("Longer sub-blocks lower the NMSE (Fig. 7)", "subblock_slots", (8, 16, 32, 64), None),
        ("More backup samples lower the NMSE (Fig. 8)", "backup_samples", (0, 1, 2, 4, 8), None),
        ("On a still channel a larger discount lowers it (Fig. 9)", "discount", discounts, None),
        ("At eps = 0.005 a smaller discount lowers it (Fig. 9)", "discount", discounts[::-1], "gauss-markov:0.005"),
    ]
    panels = []
    for text, field, values, fading in experiments:
        results = lab.sweep(
            field.replace("_", "-") + ("-moving" if fading else ""),
            "mimo-4x4",
            [f"{_PROPOSED}:{field}={value}" for value in values],
            "-4,-2,0",
            frames=_FRAMES,
            fading=fading,
            reconstruct=False,
            tracking=False,
        )
        panels.append(_against_parameter(results, field, values))
        yield _nmse_claim(text, results, values)
    lab.plot("parameters", *panels)


def _against_parameter(results: Results, field: str, values: Sequence[float]) -> Panel:
    curves = []
    for points in zip(*map(results.curve, results.estimators), strict=True):
        curves.append(Curve(f"Eb/N0 = {points[0].snr_db:g} dB", values, [point.nmse_db for point in points]))
    return Panel(results.fading or "still channel", field, "channel NMSE (dB)", curves, x_ticks=values)


def _nmse_claim(text: str, results: Results, values: Sequence[float]) -> Claim:
    """Holds if the last value beats the first by more than chance at some SNR, and so loses at none."""
    points = results.curve(results.estimators[-1])
    changes = ", ".join(f"{-(point.nmse_gain_db or 0):+.2f}" for point in points)
    snrs = ", ".join(f"{point.snr_db:g}" for point in points)
    lows, highs = zip(*(point.nmse_gain_db_ci or (0, 0) for point in points), strict=True)
    return Claim(text, f"from {values[0]} to {values[-1]}: {changes} dB at {snrs} dB", max(lows) > 0 <= min(highs))


def _changing_channels(lab: Lab) -> Iterator[Claim]:
    papers, panels = _PROPOSED + _UNTRACKED, []
    for eps, snrs in ((0.005, "-5:1:1.5"), (0.01, "-5:2.5:1.5")):
        estimators = ["lmmse", papers, _PROPOSED, "rl-em", "perfect"]
        results = lab.sweep(
            f"eps-{eps}", "mimo-4x4", estimators, snrs, frames=_FRAMES // 2, fading=f"gauss-markov:{eps}"
        )
        panels.append(against_snr(results, "bler"))
        yield beats_claim(f"At eps = {eps} it beats `lmmse` (Fig. 10), without forgetting", results, papers, "lmmse")
        yield gain_claim(f"Not in the paper: what forgetting adds to it at eps = {eps}", results, _PROPOSED, papers)
        yield gain_claim(f"Not in the paper: `perfect` over `rl-em` at eps = {eps}", results, "perfect", "rl-em")
    lab.plot("fading", *panels)
