"""``perfect`` and ``genie`` on the grid receiver."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rlchest.grid.fit.lmmse import observe
from rlchest.grid.frame import GridFrame
from rlchest.links.link import Truth


class Oracle(NamedTuple):
    name: str  # ``perfect`` or ``genie``
    truth: Truth

    @property
    def noise_var(self) -> float | None:
        return self.truth.noise_var if self.name == "perfect" else None

    def start(self, frame: GridFrame, number: int) -> None:
        """Give this frame of the batch its estimate."""
        frame.begin(partial(self._estimate, number))

    def _estimate(self, number: int, frame: GridFrame) -> None:
        shape = frame.grid.data.shape
        if self.name == "genie":
            frame.refit(observe(frame.received, self.truth.symbols[number].T.reshape(-1, *shape), 1 / frame.noise))
            frame.used = 1.0
        else:
            matrix = self.truth.channel.shape[2:]
            channel = np.broadcast_to(self.truth.channel[number], (frame.grid.data.size, *matrix)).reshape(
                *shape, *matrix
            )
            frame.adopt(frame.whitening.estimate_of(channel, np.zeros(channel.shape, np.float32)))
