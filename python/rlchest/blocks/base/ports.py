"""How antennas map to stream ports: one complex port each, or one port of vectors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Complex

MAX_PORTS = 8  # more antennas than this share one vector port, unless the user says otherwise
_BUFFER_BYTES = 8 << 20  # over all ports. A call to a Python block is costly, so each should move much.


def buffer_items(signature: Sequence[Any]) -> int:
    return min(_BUFFER_BYTES // sum(np.dtype(kind).itemsize for kind in signature), 1 << 20)


class Ports(NamedTuple):
    antennas: int
    vector: bool

    @classmethod
    def of(cls, antennas: int, vector: bool | None = None) -> "Ports":
        wanted = antennas > MAX_PORTS if vector is None else bool(vector)
        return cls(antennas, wanted and antennas > 1)  # one antenna is a plain complex port either way

    @property
    def signature(self) -> list[Any]:
        return [(np.complex64, self.antennas)] if self.vector else [np.complex64] * self.antennas

    @property
    def ports(self) -> int:
        return len(self.signature)

    @property
    def vlen(self) -> int:
        return self.antennas // self.ports

    @property
    def buffer_items(self) -> int:
        return min(buffer_items(self.signature), 1 << 18)

    def rows(self, items: Sequence[Complex]) -> Any:
        """The scheduler's buffers as one row an antenna, without a copy."""
        return items[0].T if self.vector else items

    def items(self, samples: Complex) -> Sequence[Complex]:
        """(antennas, n) as an array for each port."""
        return [samples.T] if self.vector else list(samples)
