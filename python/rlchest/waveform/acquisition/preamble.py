"""The preamble: a 16-symbol sequence, sent eight times with changing signs.

The repeats allow detection without knowing the channel or the CFO; the sequences then give the timing and frequency.
Each of the first four antennas has its own sequence, so a burst can be detected from any one of them.
"""

from functools import cache

import numpy as np

from rlchest.arrays import Complex

PERIOD, REPEATS = 16, 8
LENGTH = PERIOD * REPEATS
ALIAS = 1 / (2 * PERIOD)  # the repeats look the same at carrier offsets this far apart, in cycles a sample
LEAD = 64  # samples that a receiver keeps before a burst, for its filters and its timing error
# Of all patterns of eight signs, this has the flattest spectrum, so that a steady tone looks least like a preamble.
SIGNS = np.array([1, 1, 1, -1, 1, -1, -1, 1], np.float32)
# Phases, in multiples of pi / 2. The sequences are orthogonal, and were chosen for low correlation at other delays and
# at the CFO aliases that the repeats cannot resolve.
_SEQUENCES = ("2303312010323001", "2321132032323023", "2123330030301003", "2123112230303221")
SEQUENCES = len(_SEQUENCES)


@cache
def preamble(tx: int) -> Complex:
    """The symbols (128, tx). Antenna ``t`` sends sequence ``t mod 4``."""
    quadrants = np.array([[int(digit) for digit in _SEQUENCES[t % SEQUENCES]] for t in range(tx)])
    return np.kron(SIGNS[:, None], np.exp(0.5j * np.pi * (quadrants.T + 0.5))).astype(np.complex64)
