"""`TrainedGrid`: a frame's layout as the first pass reads it."""

from functools import cached_property

import numpy as np

from rlchest.arrays import Complex, Index, Mask
from rlchest.errors import InputError

_ALIKE = 0.999  # the squared correlation from which two elements' pilots differ only by a factor


class TrainedGrid:
    """``pilots`` and ``data`` are as for a `Grid`, and the symbols before the first data are training.

    That must give every stream the same energy on each subcarrier that is in use, and keep the streams orthogonal
    there. A later pilot has a like if the pilots ``streams`` symbols before it differ from it only by a factor.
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

        # Each pilot's like, and the weights of the two that cancel their channel and leave noise of the same variance.
        wanted = index - self.streams * subcarriers
        self.earlier = index.searchsorted(wanted).astype(np.uint32)
        product = np.einsum("ps,ps->p", self.values, self.values[self.earlier].conj())
        now = np.einsum("ps,ps->p", self.values, self.values.conj()).real
        then = now[self.earlier]
        alike = (index[self.earlier] == wanted) & (abs(product) ** 2 > _ALIKE * now * then)
        weight = alike * np.sqrt(then / (then + now))
        self.likeness = np.array([weight, weight * product / then], complex).T.copy()
        self.residuals = self.trained + int(np.count_nonzero(alike[self.trained :]))

        # The runs of neighbouring data: symbol, first subcarrier and length.
        padded = np.zeros((len(data), subcarriers + 2), bool)
        padded[:, 1:-1] = data
        edges = np.flatnonzero(padded[:, 1:] != padded[:, :-1])
        self.runs = np.array([*np.divmod(edges[::2], subcarriers + 1), edges[1::2] - edges[::2]]).T.copy()

    @cached_property
    def data_places(self) -> tuple[Index, ...]:
        """The symbol and the subcarrier of each element."""
        return np.nonzero(self.data)
