"""The detectors by name, and the fast paths that stand in for them on a first try."""

from functools import partial

from rlchest.arrays import Complex, Real
from rlchest.detection.ep import detect_ep
from rlchest.detection.exact import detect_map
from rlchest.detection.fas import detect_fas
from rlchest.detection.mmse import detect_mmse, detect_sic, mmse_pic_equalise
from rlchest.detection.posterior import Detector, Estimate
from rlchest.detection.qpsk import qpsk_pair_llr
from rlchest.detection.scalar import demap
from rlchest.detection.separable import Axes, axes_of
from rlchest.modulation.constellation import CONSTELLATIONS, Constellation
from rlchest.runtime.simd import FLOAT_LANES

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


def is_qpsk_pair(detector: str, constellation: Constellation, streams: int) -> bool:
    """Whether `quick_llr` has a closed form for this case."""
    return detector in ENUMERATING and constellation is CONSTELLATIONS["qpsk"] and streams == 2


def separable_axes(constellation: Constellation, streams: int) -> Axes | None:
    """One stream of BPSK or square QAM is demapped axis by axis, with `demap_axis`."""
    return axes_of(constellation) if streams == 1 else None


def quick_llr(detector: str, received: Complex, estimate: Estimate, constellation: Constellation, streams: int) -> Real:
    """The LLRs of the first so many ``streams``, by max-log in place of MAP. Elements must share a noise variance."""
    if detector == "mmse-pic":
        matched, precision = mmse_pic_equalise(received, estimate, None)
        return demap(matched[..., :streams], precision[..., :streams], constellation, moments=False).llr
    fills_lanes = not estimate.by_element or len(received) >= FLOAT_LANES
    if fills_lanes and is_qpsk_pair(detector, constellation, estimate.channel.shape[-1]):
        llr = qpsk_pair_llr(received, estimate)
    else:
        detect = DETECTORS["max-log" if detector == "map" else detector]
        llr = detect(received, estimate, constellation, moments=False).llr
    return llr[..., : streams * constellation.bits]
