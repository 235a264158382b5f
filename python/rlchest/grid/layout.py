"""`Grid`: where a frame's pilots and data lie."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.errors import InputError

MAX_SUBCARRIERS, MAX_STREAMS = 4096, 16
_MIN_EIGENVALUE = 1e-5  # of the streams' pilot correlation; below it they differ only by rounding


class Grid:
    """The layout of a frame of OFDM symbols. One subcarrier makes it a single-carrier frame.

    Args:
        pilots: complex (symbols, subcarriers, streams), 0 where a stream sends no pilot. They need not be orthogonal.
        data: bool (symbols, subcarriers), where every stream sends data. An element with neither is unused.
        precoding_block: (symbols, subcarriers), if the channel may jump from one such block to the next.

    Subcarriers are evenly spaced and in order of frequency, so a null at DC keeps its place.
    """

    def __init__(self, pilots: ArrayLike, data: ArrayLike, *, precoding_block: tuple[int, int] | None = None) -> None:
        self.pilots: Complex = _checked_pilots(pilots)
        self.symbols, self.subcarriers, self.streams = self.pilots.shape
        self.has_pilot: Mask = self.pilots.any(axis=2)  # of any stream
        self.data: Mask = _checked_data(data, self.has_pilot)
        self.precoding_block = _checked_block(precoding_block, self.data.shape)
        self.pilots.flags.writeable = self.has_pilot.flags.writeable = self.data.flags.writeable = False
        self._require_separable_streams()
        self.stream_ramps: Complex | None = None  # (streams, 1, subcarriers); see `with_stream_delays`

    def __repr__(self) -> str:
        return (
            f"<Grid of {self.symbols} symbols x {self.subcarriers} subcarriers x {self.streams} streams, "
            f"with {len(self.pilot_index)} pilot and {len(self.data_index)} data elements>"
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the layout on Matplotlib axes, by default new ones, and return the figure."""
        from rlchest.grid.picture import draw_layout

        return draw_layout(self.pilots, self.data, ax)

    def with_stream_delays(self, delays: Real) -> "Grid":
        """A copy whose streams have known delays, such as cyclic shifts, in cycles per subcarrier.

        The delays stay part of the channel, but do not widen its delay spread.
        """
        grid = Grid(self.pilots, self.data, precoding_block=self.precoding_block)
        ramps = np.exp(-2j * np.pi * np.outer(delays, np.arange(self.subcarriers)))
        grid.stream_ramps = ramps.astype(np.complex64)[:, None]
        return grid

    def share_of_data(self, chosen: Mask) -> float:
        return np.count_nonzero(chosen & self.data) / len(self.data_index)

    @cached_property
    def data_index(self) -> Index:
        """The data's places among all the elements, in C order."""
        return np.flatnonzero(self.data)

    @cached_property
    def pilot_index(self) -> Index:
        return np.flatnonzero(self.has_pilot)

    @cached_property
    def used_index(self) -> Index:
        return np.flatnonzero(self.has_pilot | self.data)

    @cached_property
    def pilot_planes(self) -> Complex:
        """The pilots, shaped (streams, symbols, subcarriers)."""
        return np.ascontiguousarray(self.pilots.transpose(2, 0, 1))

    @cached_property
    def pilot_values(self) -> Complex:
        """The pilots on their own elements, shaped (streams, pilots)."""
        return self.pilot_planes.reshape(self.streams, -1).take(self.pilot_index, axis=1)

    @cached_property
    def symbol_has_pilot(self) -> Mask:
        return self.has_pilot.any(axis=1)

    @cached_property
    def every_symbol(self) -> Mask:
        return np.ones(self.symbols, bool)

    @cached_property
    def pilot_energy(self) -> float:
        """Of one stream's pilots, as a mean over all the elements."""
        return float(np.mean(abs(self.pilots.astype(complex)) ** 2))

    @cached_property
    def pilot_power(self) -> float:
        """Of all the streams together, as a mean over the pilots' elements."""
        return self.pilot_energy * self.pilots.size / len(self.pilot_index)

    @cached_property
    def pilot_distance(self) -> Index:
        """For each symbol, the distance in symbols to a stream's nearest pilot, maximised over the streams."""
        time, distance = np.arange(self.symbols), np.zeros(self.symbols, int)
        for has_pilot in self.pilot_planes.any(axis=2):
            before = np.maximum.accumulate(np.where(has_pilot, time, -self.symbols))
            after = np.minimum.accumulate(np.where(has_pilot, time, 2 * self.symbols)[::-1])[::-1]
            distance = np.maximum(distance, np.minimum(time - before, after - time))
        return distance

    def _require_separable_streams(self) -> None:
        symbols, subcarriers = self.precoding_block
        split = (self.symbols // symbols, symbols, self.subcarriers // subcarriers, subcarriers)
        pilots = self.pilots.reshape(*split, -1).swapaxes(1, 2).reshape(-1, symbols * subcarriers, self.streams)
        pilots = pilots[self.data.reshape(split).any(axis=(1, 3)).ravel()].astype(complex)
        where = " in every precoding block with data" * (split[0] * split[2] > 1)
        norms = np.linalg.norm(pilots, axis=1, keepdims=True)
        if not norms.all():
            raise InputError(f"stream {np.argwhere(norms == 0)[0, 2]} lacks pilots; give each stream some{where}")
        pilots /= norms
        if np.linalg.eigvalsh(pilots.conj().swapaxes(1, 2) @ pilots).min() < _MIN_EIGENVALUE:
            raise InputError(
                "the pilots cannot tell the streams apart, since one stream's are a combination of the others'; "
                f"give each stream its own elements or sequence{where}"
            )


def numeric(name: str, values: Any, kinds: str = "iufc") -> Any:
    """``values`` as an array, if they are numbers of these NumPy kinds."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not an array ({error})") from None
    if array.dtype.kind not in kinds:
        found = type(values).__name__ if array.dtype == object else array.dtype
        raise InputError(f"{name} must be an array of {'numbers' if 'c' in kinds else 'real numbers'}, not {found}")
    return array


def _checked_pilots(given: ArrayLike) -> Complex:
    pilots = numeric("pilots", given)
    if pilots.ndim != 3 or not pilots.size:
        cure = "; for one stream, give pilots[..., None]" * (pilots.ndim == 2)
        raise InputError(f"pilots must be shaped (symbols, subcarriers, streams), not {pilots.shape}{cure}")
    if pilots.shape[1] > MAX_SUBCARRIERS or pilots.shape[2] > MAX_STREAMS:
        raise InputError(
            f"pilots shaped {pilots.shape} pass the limit of {MAX_SUBCARRIERS} subcarriers and {MAX_STREAMS} "
            "streams; the axes are (symbols, subcarriers, streams)"
        )
    if not np.isfinite(pilots).all():
        raise InputError("pilots hold NaN or infinity; put 0 where a stream sends no pilot")
    if abs(pilots).max() > np.finfo(np.float32).max:
        raise InputError("pilots are too large for single precision; give them in the scale of the constellation")
    return pilots.astype(np.complex64, order="C")


def _checked_data(given: ArrayLike, has_pilot: Mask) -> Mask:
    data = numeric("data", given, "biufc")
    if data.shape != has_pilot.shape:
        raise InputError(f"data must be shaped (symbols, subcarriers), here {has_pilot.shape}, not {data.shape}")
    if data.dtype != bool and not np.isin(data, (0, 1)).all():
        raise InputError("data must be a mask that is True on the data's elements, not the symbols themselves")
    data = data.astype(bool, order="C")
    if not data.any():
        raise InputError("the grid has no data; set data to True where the streams send some")
    if (both := np.argwhere(data & has_pilot)).size:
        raise InputError(
            f"subcarrier {both[0, 1]} of symbol {both[0, 0]} has both a pilot and data; "
            "clear data wherever any stream sends a pilot"
        )
    return data


def _checked_block(block: Any, shape: tuple[int, ...]) -> tuple[int, int]:
    sizes = numeric("precoding_block", shape if block is None else block)
    if sizes.shape != (2,) or sizes.dtype.kind not in "iu" or sizes.min() < 1 or (shape % sizes).any():
        raise InputError(f"precoding_block must be (symbols, subcarriers) that divide the grid's {shape}, not {block}")
    return int(sizes[0]), int(sizes[1])
