"""Estimates a link's receiver CPU time. A recording names its own link, so that time needs a limit.

The weights are nanoseconds on one core of an AMD EPYC, fitted by timing `Link.receive` on noise. They only have to
tell seconds from hours.
"""

from typing import Any

from rlchest.detection.table import ENUMERATING
from rlchest.estimation.flat.table import ESTIMATORS
from rlchest.links.link import Link

_DECODING = 15  # per bit and iteration
_HYPOTHESIS = {"flat": 1.5, "ofdm": 15}  # on a grid, each slot has a channel of its own
_CALL = 50_000  # the Python overhead of one estimate


def frame_cost(link: Link) -> float:
    """About the seconds that one core spends on a frame that never decodes, which is the costliest kind."""
    detections, decodings, estimation = _flat_work(link) if link.family == "flat" else _other_work(link)
    decoding = _DECODING * link.blocks * link.message_bits * link.iterations
    return 1e-9 * (detections * link.slots * _detection(link) + decodings * decoding + estimation)


def _detection(link: Link) -> float:
    """The cost of detecting one slot, in nanoseconds."""
    tx, rx, points = link.tx_antennas, link.rx_antennas, len(link.constellation.points)
    detector = getattr(link, "chosen_detector", None)
    if detector is None:  # a space-time code's combiner
        return 10 * points
    if detector in ENUMERATING:
        return _HYPOTHESIS[link.family] * points**tx + rx * (rx + tx)
    return (4 * tx**2 if detector.startswith("fas") else tx**3) + 50 * tx * points + rx * (rx + tx)


def _flat_work(link: Any) -> tuple[int, int, float]:
    """The times that each block is detected and decoded, and the cost of all the estimates."""
    tx, rx, estimator = link.tx_antennas, link.rx_antennas, ESTIMATORS.get(link.estimator)
    revisits = link.revisits if estimator and estimator.refiner else 0
    detections = 2 * link.passes + 3 * revisits
    estimates, selection = detections * link.blocks, 0
    if estimator and estimator.by_subblock:
        estimates += 3 * link.slots // link.subblock_slots
        selection = link.slots * tx**2 * (4 * tx + 20 * min(link.backup_samples, link.subblock_slots))
    each = _CALL + max(tx, rx) ** 3 + 2 * link.blocks * max(tx, rx) ** 2
    return detections, link.passes + revisits, estimates * each + selection


def _other_work(link: Link) -> tuple[int, int, float]:
    """As `_flat_work`, for the families that estimate the whole frame in each pass."""
    a_slot = 1000 + 150 * link.tx_antennas * link.rx_antennas if link.family == "ofdm" else 150 * link.rx_antennas
    return link.passes + 1, link.passes, (link.passes + 1) * link.slots * a_slot
