"""`TrainedGrid`: a frame's layout as the first pass reads it."""

import copy

import numpy as np

from rlchest.arrays import Complex, Mask
from rlchest.errors import InputError

_MIN_CORRELATION = 0.999  # squared; above it, two elements' pilots count as proportional


class TrainedGrid:
    """``pilots`` and ``data`` are as for a `Grid`, and the symbols before the first data are training.

    That must give every stream the same energy on each subcarrier that is in use, and keep the streams orthogonal
    there. A later pilot is paired with the one ``streams`` symbols before it if the two are proportional.
    """

    def __init__(self, pilots: Complex, data: Mask) -> None:
        self.data, self.streams = data, pilots.shape[2]
        self.training = int(data.argmax()) // data.shape[1]  # symbols
        if not self.training or pilots.shape[:2] != data.shape:
            raise InputError(f"pilots shaped {pilots.shape} do not open a frame of {data.shape} elements with training")
        has_pilot = pilots[..., 0] != 0
        index, subcarriers = np.flatnonzero(has_pilot), data.shape[1]
        self.used = has_pilot[0].tobytes()  # the subcarriers
        self.trained = int(index.searchsorted(self.training * subcarriers))  # the training's pilots
        self.places = np.array(np.divmod(index, subcarriers), np.uint32).T.copy()  # (pilots, symbol or subcarrier)
        self.values = pilots.reshape(-1, self.streams)[index].astype(np.complex64)

        # Each pilot's partner, and the two weights that cancel their channel and keep the noise variance.
        wanted = index - self.streams * subcarriers
        self.earlier = index.searchsorted(wanted).astype(np.uint32)
        product = np.einsum("ps,ps->p", self.values, self.values[self.earlier].conj())
        now = np.einsum("ps,ps->p", self.values, self.values.conj()).real
        then = now[self.earlier]
        paired = (index[self.earlier] == wanted) & (abs(product) ** 2 > _MIN_CORRELATION * now * then)
        weight = paired * np.sqrt(then / (then + now))
        self.weights = np.array([weight, weight * product / then], complex).T.copy()
        paired[: self.trained] = True
        self._residuals = np.cumsum(paired)

        # The runs of neighbouring data: symbol, first subcarrier and length.
        padded = np.zeros((len(data), subcarriers + 2), bool)
        padded[:, 1:-1] = data
        edges = np.flatnonzero(padded[:, 1:] != padded[:, :-1])
        self.runs = np.array([*np.divmod(edges[::2], subcarriers + 1), edges[1::2] - edges[::2]]).T.copy()
        # After each symbol, how many pilots and runs there have been.
        self._ends = np.stack(
            [each[:, 0].searchsorted(np.arange(len(data)), "right") for each in (self.places, self.runs)], axis=1
        )

    @property
    def residuals(self) -> int:
        """How many pilots give a noise residual: the training's, and those that are paired."""
        return int(self._residuals[len(self.places) - 1])

    def first(self, symbols: int) -> "TrainedGrid":
        """The grid of the first ``symbols`` symbols, which must include data. The two share their arrays."""
        grid = copy.copy(self)
        pilots, runs = self._ends[symbols - 1].tolist()
        grid.data, grid.runs = self.data[:symbols], self.runs[:runs]
        grid.places, grid.values = self.places[:pilots], self.values[:pilots]
        grid.earlier, grid.weights = self.earlier[:pilots], self.weights[:pilots]
        return grid
