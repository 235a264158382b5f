"""Which bits of a rate-1/2 code are sent, and in what order."""

from dataclasses import dataclass

import numpy as np

from rlchest.arrays import Index
from rlchest.errors import InputError, unknown

# Over the outputs A0 B0 A1 B1 ..., as in IEEE 802.11.
_KEPT = {"1/2": "11", "2/3": "1110", "3/4": "111001", "5/6": "1110011001"}


@dataclass(frozen=True, eq=False)
class Puncturing:
    """Of the outputs A0 B0 A1 B1 ... of each block of ``inputs`` bits, those at ``sent`` go out, in that order."""

    inputs: int
    sent: Index

    def __post_init__(self) -> None:
        sent = np.asarray(self.sent)
        if sent.ndim != 1 or not len(sent) or sent.min() < 0 or sent.max() >= 2 * self.inputs:
            raise InputError(f"the sent bits must be a list of places from 0 to {2 * self.inputs - 1}")
        object.__setattr__(self, "sent", sent.astype(np.uint32))

    def reordered(self, order: Index) -> "Puncturing":
        """With an interleaver that sends bit ``order[n]`` of the punctured stream in place ``n``."""
        blocks, extra = divmod(len(order), len(self.sent))
        if extra:
            raise InputError(f"an interleaver of {len(order)} bits does not hold whole blocks of {len(self.sent)}")
        places = (2 * self.inputs * np.arange(blocks)[:, None] + self.sent).ravel()
        return Puncturing(blocks * self.inputs, places[order])


def puncturing(rate: str) -> Puncturing:
    """The pattern for ``1/2``, ``2/3``, ``3/4`` or ``5/6``."""
    if rate not in _KEPT:
        raise unknown("code rate", rate, _KEPT)
    return Puncturing(len(_KEPT[rate]) // 2, np.flatnonzero([kept == "1" for kept in _KEPT[rate]]))
