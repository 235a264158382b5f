"""Selection by reinforcement learning, once a block. The link is ``mimo-2x4``."""

from collections.abc import Iterator

from rlchest.simulation.papers import Claim, Lab, beats_claim, gain_claim
from rlchest.simulation.sweep.plots import Curve, Panel, against_snr
from rlchest.simulation.sweep.results import Results

TITLE = 'Jeon, Li, Tavangaran and Poor, "Data-Aided Channel Estimator for MIMO Systems via Reinforcement Learning"'

_SOFT = "soft:reconstruct=false"  # the paper's baseline, which it describes without CRC reconstruction
_LONG = ":pilot_slots=16"  # the channels and messages stay the same
_PAPERS = ["lmmse", _SOFT, "rl"]
_OTHERS = ["soft", "hard", "em", "rl-em", "genie", "perfect"]
_NMSE_SNRS = (-4, -2)


def reproduce(lab: Lab) -> Iterator[Claim]:
    with_16 = [name + _LONG for name in _PAPERS]
    snrs = lab.size("-7:-2:1", "-4,-2")
    results = lab.sweep("bler", "mimo-2x4", _PAPERS + with_16 + _OTHERS, snrs, frames=1024)

    lab.plot("nmse", *(_by_block(results, snr) for snr in _NMSE_SNRS))
    low, high = (_first_nmse(results, "rl", snr) for snr in _NMSE_SNRS)
    yield Claim(
        "The NMSE of `rl` falls from block to block (Fig. 1)",
        f"at -4 dB, from {low[0]:.1f} dB in the first block to {low[-1]:.1f} dB in the last",
        low[0] > low[len(low) // 2] > low[-1],
    )
    yield Claim(
        "It falls further at -2 dB than at -4 dB (Fig. 1)",
        f"by {high[0] - high[-1]:.1f} dB against {low[0] - low[-1]:.1f} dB",
        high[0] - high[-1] > low[0] - low[-1],
    )

    lab.plot(
        "bler",
        against_snr(results, "bler", "8 pilots", [*_PAPERS, "perfect"]),
        against_snr(results, "bler", "16 pilots, and rl with 8", [*with_16, "rl", "perfect"]),
        against_snr(results, "bler", "8 pilots, beyond the paper", ["rl", "soft", "hard", "em", "rl-em", "perfect"]),
    )
    for pilots, suffix in ((8, ""), (16, _LONG)):
        for name, other in (("`lmmse`", "lmmse"), ("`soft` without CRC reconstruction", _SOFT)):
            text = f"`rl` beats {name}, with {pilots} pilots (Fig. 2)"
            yield beats_claim(text, results, "rl" + suffix, other + suffix)
    yield beats_claim("`rl` with 8 pilots beats `lmmse` with 16 (Fig. 2)", results, "rl", "lmmse" + _LONG)
    for name, other in (("rl", "soft"), ("rl", "hard"), ("rl-em", "rl"), ("rl-em", "em"), ("perfect", "rl-em")):
        yield gain_claim(f"Not in the paper: `{name}` over `{other}`", results, name, other)


def _first_nmse(results: Results, estimator: str, snr_db: float) -> tuple[float, ...]:
    return next(point.first_nmse_db for point in results.curve(estimator) if point.snr_db == snr_db)


def _by_block(results: Results, snr_db: float) -> Panel:
    blocks = range(results.link["blocks"])
    curves = [Curve(name, blocks, _first_nmse(results, name, snr_db)) for name in [*_PAPERS, "hard", "genie"]]
    return Panel(f"Eb/N0 = {snr_db} dB", "blocks received", "channel NMSE (dB)", curves, x_ticks=blocks[::2])
