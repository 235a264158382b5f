"""What the flat receiver needs to know of its link."""

from dataclasses import dataclass

from rlchest.arrays import Complex
from rlchest.coding.code import Code
from rlchest.modulation.constellation import Constellation


@dataclass(frozen=True, kw_only=True, eq=False)
class ReceiverConfig:
    """Fields without a comment are those of `FlatLink`."""

    known: Complex  # (slots, tx): the preamble, then the pilots
    constellation: Constellation
    code: Code  # of one block
    detector: str  # never ``auto``
    noise_var_at_0_db: float  # the scale of the SNR that is reported
    pilot_slots: int
    blocks: int
    block_slots: int
    estimator: str
    passes: int
    revisits: int
    reconstruct: bool
    tracking: bool
    subblock_slots: int
    backup_samples: int
    discount: float
