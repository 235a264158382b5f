"""Line plots in one style, for sweeps and for the papers' figures."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rlchest.errors import printable
from rlchest.recordings.atomic import replacing
from rlchest.simulation.sweep.intervals import Interval
from rlchest.simulation.sweep.results import EXACT_DB, Results

# Okabe and Ito's colours, which colour-blind readers tell apart, and two more.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#882255", "#999933")
_BOUNDS = {"perfect": ("black", "--"), "genie": ("0.5", ":")}
_MARKERS = "osD^v<>PX"
_AXES = {
    "bler": "block error rate",
    "ber": "bit error rate",
    "nmse_db": "channel NMSE (dB)",
    "mse": "squared error of a channel matrix",
    "throughput": "throughput (bits a slot)",
    "selected": "share of data slots used as pilots",
}


class Curve(NamedTuple):
    label: str  # keeps its colour in all the panels of a picture
    x: Sequence[float]
    y: Sequence[float]
    band: Sequence[Interval] | None = None


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log: bool = False  # the y axis; zeros are left out
    x_ticks: Sequence[float] | None = None
    log_x: bool = False


def against_snr(
    results: Results, metric: str = "bler", title: str | None = None, estimators: Iterable[str] | None = None
) -> Panel:
    """A field of the points, with its confidence intervals where it has one."""
    curves = []
    for name in estimators or results.estimators:
        points = [point for point in results.curve(name) if "mse" not in metric or point.nmse_db > EXACT_DB]
        band: list[Any] = [getattr(point, f"{metric}_ci", None) for point in points]
        values = [getattr(point, metric) for point in points]
        if points:
            curves.append(Curve(name, [point.snr_db for point in points], values, band if all(band) else None))
    if title is None:
        title = results.link["name"] + (f", {Path(results.fading).name}" if results.fading else "")
        title += f", pulses {results.pulses}" if results.pulses else ""
    x_label = "Eb/N0 (dB)" if results.link.get("snr") == "eb/n0" else "SNR (dB)"
    return Panel(title, x_label, _AXES[metric], curves, log=metric in ("bler", "ber", "mse"))


def save_plot(path: str | Path, panels: Sequence[Panel]) -> None:
    """Write a PNG with the panels in rows of up to three. It needs no display, and leaves pyplot alone."""
    from matplotlib.figure import Figure

    rows = math.ceil(len(panels) / 3)
    columns = math.ceil(len(panels) / rows)
    figure = Figure(figsize=(max(4.6 * columns, 6), 4.5 * rows), constrained_layout=True)
    labels = list(dict.fromkeys(each.label for panel in panels for each in panel.curves if each.label not in _BOUNDS))
    for n, panel in enumerate(panels):
        _draw(figure.add_subplot(rows, columns, n + 1), panel, labels)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=90)


def _draw(axes: Any, panel: Panel, labels: list[str]) -> None:
    log = panel.log and any(value > 0 for curve in panel.curves for value in curve.y)
    axes.set(xscale="log" if panel.log_x else "linear", yscale="log" if log else "linear")
    bands = []
    for curve in panel.curves:
        y = np.array(curve.y, float)
        if log:
            y[y <= 0] = np.nan
        n = labels.index(curve.label) if curve.label in labels else 0
        colour, line = _BOUNDS.get(curve.label, (_COLOURS[n % len(_COLOURS)], "-" if n < len(_COLOURS) else "-."))
        marker = "" if len(y) > 30 else "." if curve.label in _BOUNDS else _MARKERS[n % len(_MARKERS)]
        axes.plot(curve.x, y, color=colour, ls=line, marker=marker, ms=4, lw=1.3, label=_literal(curve.label))
        if curve.band:
            bands.append((curve.x, np.transpose(curve.band), ~np.isnan(y), colour))
    axes.set_ylim(axes.get_ylim())  # a wide interval must not squash the curves
    for x, (low, high), shown, colour in bands:
        axes.vlines(np.array(x)[shown], low[shown], high[shown], color=colour, alpha=0.5, lw=1)
    if panel.x_ticks is not None:
        axes.set_xticks(panel.x_ticks, [f"{tick:g}" for tick in panel.x_ticks])
        axes.set_xticks([], minor=True)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    axes.set_title(_literal(panel.title), fontsize=11)
    axes.grid(color="0.85", lw=0.6)
    axes.grid(which="minor", color="0.94", lw=0.5)
    axes.set_axisbelow(True)
    if panel.curves:
        columns = 3 if max(len(curve.label) for curve in panel.curves) < 14 else 2
        axes.legend(fontsize=9, ncol=columns, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.16))


def _literal(text: str) -> str:
    """Matplotlib would read a dollar sign as mathematics, and leave out of the legend what starts with ``_``."""
    return " " * text.startswith("_") + printable(text).replace("$", r"\$")
