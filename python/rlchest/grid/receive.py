"""`receive_grid`: the grid receiver for a user's own arrays."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.detection.exact import check_enumerable
from rlchest.detection.table import ENUMERATING, suited_detector
from rlchest.errors import InputError, choose
from rlchest.estimation.own import OwnEstimator
from rlchest.grid.estimators.table import GRID_ESTIMATORS, from_own
from rlchest.grid.frame import GridFrame, Settings
from rlchest.grid.impairments.phase import PHASE_TRACKING
from rlchest.grid.layout import Grid, numeric
from rlchest.grid.loop import UNCODED_PASSES, Decoder, GridLoop
from rlchest.grid.symbols import VERIFIED_LLR, unverified
from rlchest.modulation.constellation import CONSTELLATIONS, Constellation
from rlchest.runtime.cache import cached_arrays

_CODED_PASSES = 8
_DETECTORS = ("auto", "map", "max-log", "mmse-pic", "mmse", "mmse-sic", "ep")
_MAX_ANTENNAS, _MAX_POINTS = 128, 4096
_PILOT_RANGE = 1e7  # over or under the data; sums of their fourth powers must stay within single precision


class GridResult:
    """The `receive_grid` result for a batch of frames. All but the first three are computed when they are first read.

    Attributes:
        llr: (frames, bits), for the data's elements in C order, then streams, then bits. Positive means 1. They are the
            detector's, and with a decoder the last that it was given.
        ok: (frames,), whether the decoder has reported success.
        passes: (frames,), of the decoder, or without one of the detector.
    """

    def __init__(self, loop: GridLoop, amplitude: float) -> None:
        self._loop, self._amplitude = loop, amplitude
        self.llr: Real = loop.llr
        self.ok: Mask = loop.ok
        self.passes: Index = loop.passes

    @cached_property
    def channel(self) -> Complex:
        """(frames, symbols, subcarriers, antennas, streams), in the scale of what was received."""
        return self._each(lambda frame: frame.whitening.undo(frame.estimate.channel) / self._amplitude)

    @cached_property
    def equalised(self) -> Complex:
        """(frames, data elements, streams): the data after an unbiased MMSE equaliser."""
        return self._each(lambda frame: frame.equalised() * self._amplitude)

    @cached_property
    def noise_var(self) -> Real:
        """(frames,): measured, as a mean over the antennas."""
        return self._each(lambda frame: frame.whitening.noise_var)

    @cached_property
    def selected(self) -> Real:
        """(frames,): the share of the data that served as pilots."""
        return self._each(lambda frame: frame.used)

    @cached_property
    def hit(self) -> Real:
        """(frames,): the share of the data that interference has hit."""
        return self._each(lambda frame: frame.hit)

    def __getstate__(self) -> dict[str, Any]:
        """A copy for another process has every attribute computed, and leaves the loop behind."""
        names = "llr", "ok", "passes", "channel", "equalised", "noise_var", "selected", "hit"
        return {name: getattr(self, name) for name in names}

    def _each(self, read: Callable[[GridFrame], Any]) -> Any:
        return np.array([read(frame) for frame in self._loop.final_frames()])


def receive_grid(
    received: ArrayLike,
    grid: Grid,
    modulation: str | ArrayLike,
    estimator: str | OwnEstimator = "em",
    decoder: Callable[[Real], Any] | None = None,
    *,
    passes: int | None = None,
    detector: str = "auto",
    phase_tracking: str = "off",
    amplifier: bool = False,
    noise_var: float | None = None,
    doppler_spread: float | None = None,
    delay_spread: float | None = None,
) -> GridResult:
    """Estimate the channel in ``y = H x + n`` over a grid, with the data's help, and detect that data.

    No frame's result depends on the others. A sample that is NaN or infinite erases its element.

    Args:
        received: complex (frames, symbols, subcarriers, antennas), at any scale.
        modulation: a name, or complex (points,), where a point's index is its label, most significant bit first.
        estimator: ``ls``, ``lmmse``, ``hard``, ``rl``, ``em``, ``rl-em``, ``em-select``, or a function of an
            `Observation`.
        decoder: ``llr -> extrinsic`` or ``llr -> (extrinsic, ok)``, with LLRs shaped (frames, bits) and ``ok``
            (frames,). It always gets every frame, but a frame's LLRs are frozen once it is ``ok``.
        passes: the most calls to the decoder (default 8), or without one to the detector (default 24).
        detector: ``map``, ``max-log``, ``mmse-pic``, ``mmse-sic`` or ``ep``. ``auto`` is ``map`` up to 12 bits an
            element, and ``mmse-pic`` above.
        phase_tracking: follow phase noise and a carrier offset, ``common`` to all streams or ``per-stream``.
        amplifier: learn and cancel the compression of each stream's amplifier.
        noise_var, doppler_spread, delay_spread: if they are known. The spreads are standard deviations in cycles per
            element: hertz times the symbol duration, and seconds times the subcarrier spacing.
    """
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid(pilots, data), not {type(grid).__name__}")
    frames, (constellation, amplitude) = _checked_frames(received, grid), constellation_of(modulation)
    if not 1 / _PILOT_RANGE < (ratio := grid.pilot_energy**0.5 / amplitude) < _PILOT_RANGE:
        raise InputError(f"the pilots are {ratio:.0e} times the size of the constellation's points; give both as sent")
    if decoder is not None and not callable(decoder):
        raise InputError(f"decoder must be a function from LLRs to extrinsic LLRs, not {type(decoder).__name__}")
    if passes is None:
        passes = UNCODED_PASSES if decoder is None else _CODED_PASSES
    if not isinstance(passes, int | np.integer) or passes < 1:
        raise InputError(f"passes must be a whole number from 1, not {passes!r}")
    settings = Settings(
        grid if amplitude == 1 else _scaled(grid, amplitude),
        constellation,
        _checked_detector(detector, constellation, grid.streams),
        choose("phase_tracking", phase_tracking, PHASE_TRACKING),
        bool(amplifier),
        _checked_optional("noise_var", noise_var, math.inf),
        _checked_optional("doppler_spread", doppler_spread, 0.5),
        _checked_optional("delay_spread", delay_spread, 0.5),
    )
    if callable(estimator):
        rules = from_own(estimator, amplitude)
    else:
        rules = GRID_ESTIMATORS[choose("estimator", estimator, GRID_ESTIMATORS)]
    decode = None if decoder is None else _checked_decoder(decoder)
    return GridResult(GridLoop([GridFrame(settings, frame) for frame in frames], rules, decode, passes), amplitude)


def constellation_of(modulation: str | ArrayLike) -> tuple[Constellation, float]:
    """The points at unit mean energy, and the root-mean-square amplitude that they had."""
    if isinstance(modulation, str):
        return CONSTELLATIONS[choose("modulation", modulation, CONSTELLATIONS)], 1.0
    points = numeric("modulation", modulation).astype(complex)
    if points.ndim != 1 or not 2 <= len(points) <= _MAX_POINTS or len(points).bit_count() != 1:
        raise InputError(
            f"modulation must be a name, or a row of 2, 4, 8 and so on up to {_MAX_POINTS} points, "
            f"not an array shaped {points.shape}"
        )
    if not np.isfinite(points).all() or len(np.unique(points)) < len(points):
        raise InputError("modulation's points must be finite, and all different")
    return _normalised(tuple(points.tolist()))


@lru_cache(16)
def _normalised(points: tuple[complex, ...]) -> tuple[Constellation, float]:
    amplitude = float(np.sqrt(np.mean(np.abs(points) ** 2)))
    amplitude = 1.0 if abs(amplitude - 1) < 1e-3 else amplitude
    return Constellation((np.array(points) / amplitude).astype(np.complex64)), amplitude


@cached_arrays
def _scaled(grid: Grid, amplitude: float) -> Grid:
    return Grid(grid.pilots / amplitude, grid.data, precoding_block=grid.precoding_block)


def _checked_frames(received: ArrayLike, grid: Grid) -> Complex:
    frames = numeric("received", received)
    if frames.ndim != 4 or frames.shape[1:3] != grid.data.shape or not frames.size:
        wanted = f"(frames, {grid.symbols} symbols, {grid.subcarriers} subcarriers, antennas)"
        raise InputError(f"received must be shaped {wanted}, not {frames.shape}")
    if frames.shape[3] > _MAX_ANTENNAS:
        raise InputError(f"received has {frames.shape[3]} antennas on its last axis; the most is {_MAX_ANTENNAS}")
    return frames if frames.dtype == np.complex64 else frames.astype(complex, copy=False)


def _checked_detector(name: str, constellation: Constellation, streams: int) -> str:
    name = choose("detector", name, _DETECTORS)
    if name in ENUMERATING:
        check_enumerable(constellation, streams)
    if name != "auto":
        return name
    return "map" if suited_detector(constellation, streams) == "map" else "mmse-pic"


def _checked_optional(name: str, value: Any, most: float) -> float | None:
    if value is None:
        return None
    number = numeric(name, value, "iuf")
    if number.size != 1 or not 0 <= number.item() < most:
        limits = "from 0" if most == math.inf else f"from 0 to {most}, in cycles an element"
        raise InputError(f"{name} must be one number {limits}, not {value!r}")
    return float(number.item())


def _checked_decoder(decoder: Callable[[Real], Any]) -> Decoder:
    """A user's decoder as the loop takes it. The first call has every frame."""
    latest: list[Real] = []

    def decode(llr: Real, frames: Index) -> tuple[Real, Mask]:
        latest[:] = latest or [llr]
        latest[0][frames] = llr
        extrinsic, ok = _checked_answer(decoder(latest[0].copy()), latest[0].shape)
        extrinsic, ok = extrinsic[frames], ok[frames]
        return np.where(ok[:, None], VERIFIED_LLR * np.sign(llr + extrinsic), unverified(extrinsic)), ok

    return decode


def _checked_answer(answer: Any, shape: tuple[int, ...]) -> tuple[Real, Mask]:
    wanted = f"it must return extrinsic LLRs shaped as its input, {shape}, or the pair (extrinsic, ok)"
    if answer is None or (isinstance(answer, tuple) and len(answer) != 2):
        raise InputError(f"the decoder returned {'None' if answer is None else f'{len(answer)} values'}; {wanted}")
    llr, verdicts = answer if isinstance(answer, tuple) else (answer, np.zeros(shape[0], bool))
    extrinsic, ok = numeric("the decoder's answer", llr, "biufc"), numeric("the decoder's ok", verdicts, "biuf")
    if extrinsic.shape != shape:
        raise InputError(f"the decoder returned an array shaped {extrinsic.shape}; {wanted}")
    if extrinsic.dtype.kind not in "if" or (
        extrinsic.dtype.kind == "i" and extrinsic.min() == 0 < extrinsic.max() == 1
    ):
        kind = "complex numbers" if extrinsic.dtype.kind == "c" else "bits"
        raise InputError(f"the decoder returned {kind}; {wanted}")
    if np.isnan(extrinsic).any():
        raise InputError(f"the decoder returned NaN for frame {np.argwhere(np.isnan(extrinsic))[0, 0]}; {wanted}")
    if ok.shape != shape[:1] or not np.isin(ok, (0, 1)).all():
        found = f"{ok.dtype} shaped {ok.shape}"
        raise InputError(f"the decoder's ok must be True or False for each frame, shaped {shape[:1]}, not {found}")
    return extrinsic.clip(-1e4, 1e4).astype(np.float32), ok.astype(bool)
