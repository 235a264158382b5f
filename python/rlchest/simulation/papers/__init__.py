"""The papers' experiments, for ``gr-rlchest reproduce``.

To add a paper, put a module here; ``kim_min.py`` is the paper ``kim-min``. Names that start with ``_`` are skipped.
The module has a ``TITLE``, and a generator that draws the figures and yields each claim::

    TITLE = 'Author, "Title"'

    def reproduce(lab: Lab) -> Iterator[Claim]:
        results = lab.sweep("bler", "mimo-2x4", ["lmmse", "rl"], "-6:0:1", frames=1000)  # options as `sweep`
        lab.plot("bler", against_snr(results, "bler"))  # writes PAPER-bler.png
        yield gain_claim("rl gains 1 dB over lmmse", results, "rl", "lmmse", at_least=1)

A figure that is no sweep computes its own numbers, with ``lab.size(full, quick)`` samples, and gives `Lab.plot` a
`Panel` of `Curve`s. The tests run every paper with ``lab.quick`` set, where it has two seconds, and where any
threshold may be None. Each paper has a section in docs/methods/reproduction.md.
"""

import importlib
import pkgutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

from rlchest.errors import choose
from rlchest.simulation.sweep.plots import Panel, save_plot
from rlchest.simulation.sweep.request import snr_list
from rlchest.simulation.sweep.results import Results
from rlchest.simulation.sweep.run import sweep

Size = TypeVar("Size")
_QUICK_FRAMES = 2


class Claim(NamedTuple):
    claim: str  # what the paper says, or a question that it leaves open
    measured: str
    holds: bool | None = None  # None for a figure that is only reported, or could not be measured


@dataclass(frozen=True)
class Lab:
    """Runs one paper's sweeps as the user asked, and keeps what they give in a folder."""

    paper: str
    folder: Path
    quick: bool = False
    seed: int = 0
    workers: int | None = None
    scheduler: str | None = None
    progress: Callable[[str, float], None] = lambda name, done: None

    @property
    def journal(self) -> Path:
        return self.folder / f"{self.paper}-unfinished.jsonl"

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def sweep(
        self,
        name: str,
        link: Any,
        estimators: Iterable[str],
        snr_db: str | float | Iterable[float],
        *,
        frames: int,
        **options: Any,
    ) -> Results:
        """A `sweep`, stored as PAPER-NAME.json. A quick one has two frames, at the first and the last SNR."""
        snrs = snr_list(snr_db)
        results = sweep(
            link,
            estimators,
            self.size(snrs, [snrs[0], snrs[-1]]),
            frames=self.size(frames, min(frames, _QUICK_FRAMES)),
            seed=self.seed,
            workers=self.workers or (1 if self.quick and not self.scheduler else None),
            scheduler=self.scheduler,
            resume=self.journal,
            progress=lambda done: self.progress(name, done),
            **options,
        )
        results.save(self.folder / f"{self.paper}-{name}.json")
        return results

    def plot(self, name: str, *panels: Panel) -> None:
        save_plot(self.folder / f"{self.paper}-{name}.png", panels)


def gain_claim(text: str, results: Results, estimator: str, over: str, *, at_least: float | None = None) -> Claim:
    """The SNR that ``estimator`` saves at the sweep's target. The claim holds if that is ``at_least`` so many dB."""
    threshold = results.threshold(estimator)
    gain, interval = threshold.gain_db[over], threshold.gain_db_ci[over]
    if gain is None:
        return Claim(text, "a curve does not cross the target")
    measured = f"{gain:+.2f} dB" + (f" ({interval[0]:+.2f} to {interval[1]:+.2f})" if interval else "")
    return Claim(text, measured, None if at_least is None else gain >= at_least)


def beats_claim(text: str, results: Results, estimator: str, over: str) -> Claim:
    """Holds if ``estimator`` needs less SNR by more than chance; a tie fails."""
    interval = results.threshold(estimator).gain_db_ci[over]
    return gain_claim(text, results, estimator, over)._replace(holds=interval and interval[0] > 0)


def paper_names() -> list[str]:
    return sorted(each.name.replace("_", "-") for each in pkgutil.iter_modules(__path__) if each.name[0] != "_")


def load_paper(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{choose('paper', name, paper_names()).replace('-', '_')}")
