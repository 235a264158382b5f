"""The detectors by name."""

from functools import partial

from rlchest.detection.ep import detect_ep
from rlchest.detection.exact import detect_map
from rlchest.detection.fas import detect_fas
from rlchest.detection.mmse import detect_mmse, detect_sic
from rlchest.detection.posterior import Detector
from rlchest.modulation.constellation import Constellation

DETECTORS: dict[str, Detector] = {
    "map": detect_map,
    "max-log": partial(detect_map, max_log=True),
    "mmse": detect_mmse,
    "mmse-pic": detect_mmse,
    "mmse-sic": detect_sic,
    "ep": detect_ep,
    "fas": detect_fas,
    "fas-paper": partial(detect_fas, as_in_paper=True),
}
ENUMERATING = ("map", "max-log")
_MAX_MAP_BITS = 12  # in a slot; past that, the exact detector is slower than EP
_MIN_FAS_ANTENNAS = 16  # FAS's statistic is Gaussian only for many


def suited_detector(constellation: Constellation, tx: int) -> str:
    if constellation.bits * tx <= _MAX_MAP_BITS:
        return "map"
    return "fas" if tx >= _MIN_FAS_ANTENNAS else "ep"
