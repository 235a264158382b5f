"""What goes into a detector and what comes out. A piece is a run of slots that share one channel."""

from typing import NamedTuple, Protocol

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError
from rlchest.modulation.constellation import Constellation


class Estimate(NamedTuple):
    channel: Complex  # (pieces, rx, tx)
    noise: Complex  # (pieces, rx, rx): the covariance of all that ``H x`` leaves unexplained

    @property
    def by_element(self) -> bool:
        """Whether ``noise`` is just a variance, (pieces,). Each piece is then one element of a resource grid."""
        return self.noise.ndim == 1


class Posterior(NamedTuple):
    """What a detector believes was sent. Without ``moments``, all but ``llr`` are empty."""

    llr: Real  # (pieces, slots, tx * bits): extrinsic, so each bit's own prior is left out
    decision: Complex  # (pieces, slots, tx): the most probable symbol vector
    mean: Complex  # (pieces, slots, tx): E[x]
    variance: Real  # (pieces, slots, tx): E|x|^2 - |E[x]|^2
    gram: Complex  # (pieces, tx, tx): the sum of E[x x^H] over the slots; may be empty for elements


class Detector(Protocol):
    def __call__(
        self,
        received: Complex,
        estimate: Estimate,
        constellation: Constellation,
        prior: Real | None = None,
        *,
        moments: bool = True,
    ) -> Posterior:
        """Detect (pieces, slots, rx). ``prior`` holds LLRs shaped as `Posterior.llr`."""


def check_shapes(received: Complex, estimate: Estimate, constellation: Constellation, prior: Real | None) -> None:
    """Kernels check no bounds, so every `Detector` that calls one starts here."""
    (pieces, slots, rx), tx = received.shape, estimate.channel.shape[-1]
    noise = (pieces,) if estimate.by_element and slots == 1 else (pieces, rx, rx)
    wanted = (pieces, rx, tx), noise, (pieces, slots, tx * constellation.bits)
    shapes = estimate.channel.shape, estimate.noise.shape, wanted[2] if prior is None else prior.shape
    if shapes != wanted:
        raise InputError(f"channel, noise and prior shaped {shapes} do not fit samples shaped {received.shape}")
