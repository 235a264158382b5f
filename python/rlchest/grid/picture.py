"""Draws a grid's layout."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from rlchest.arrays import Complex, Mask


def draw_layout(pilots: Complex, data: Mask, ax: Any) -> Any:
    """Time runs across and frequency up. Each set of streams that share a pilot's element has a colour."""
    streams = np.arange(pilots.shape[2])
    kinds, image = np.unique(np.where(data, -1, (pilots != 0) @ (1 << streams)), return_inverse=True)
    palette, legend = plt.get_cmap("tab10"), {}
    for n, kind in enumerate(kinds):
        if kind > 0:
            senders = [str(stream) for stream in streams if kind >> stream & 1]
            whose = f", stream{'s' * (len(senders) > 1)} {', '.join(senders)}" * (len(streams) > 1)
            legend[f"pilot{whose}"] = palette((n - np.count_nonzero(kinds <= 0)) % palette.N)
        else:
            legend["data" if kind else "unused"] = "0.85" if kind else "white"

    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    colours = ListedColormap(list(legend.values()))
    shown = {"origin": "lower", "aspect": "auto", "interpolation": "nearest", "vmin": -0.5, "vmax": len(kinds) - 0.5}
    ax.imshow(image.reshape(data.shape).T, cmap=colours, **shown)
    ax.set(xlabel="symbol", ylabel="subcarrier")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    patches = [Patch(facecolor=colour, edgecolor="0.5", label=label) for label, colour in legend.items()]
    ax.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax.figure
