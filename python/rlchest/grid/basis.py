"""A channel that varies smoothly over a grid, as a sum of a few basis functions.

Each function is a product of one along time and one along frequency, from the eigenvectors of that axis's
correlation. A grid that would need too many is cut into overlapping tiles, and each element takes its estimate from
the tile in which it is most central. Spreads are in cycles an element: Doppler times the symbol's duration, and delay
times the subcarrier spacing.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, lru_cache

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.runtime.jit import kernel

_UNKNOWNS = 80  # a tile is sized for about this many, over all streams; solving costs their cube
_MOST_UNKNOWNS = 400
_LEAST_IN_TIME, _LEAST_IN_FREQUENCY, _MOST_IN_AXIS = 9, 6, 32  # functions that a tile is sized for
_STRIDE = 0.6  # of a tile's length, from one tile to the next
_FAINTEST = 0.2  # a function's energy over a tile, in noise variances; all data as pilots would find a sixth of that

# The shapes of spectra, over a variable of about unit deviation. Along frequency, a later path is more negative.
SHAPES: dict[str, Callable[[Real], Real]] = {
    "bounded": lambda x: np.exp(-((x / 1.78) ** 6)),  # nearly flat, then falling fast
    "gaussian": lambda x: np.exp(-0.5 * x**2),
    "decaying": lambda x: np.exp(1.1 * x - np.exp(2.5 * (x - 1.2))),  # a steep onset, and an exponential tail of echoes
    "rising": lambda x: SHAPES["decaying"](-x),  # the same, for a mirrored spectrum
}
_SUPPORT = 10  # of that variable, either way
LADDER = 2 ** np.arange(-10, 4.1, 0.5)  # spreads times a tile's length
_TABLE_LENGTH = 48


def _sampled(shape: str, cycles: float) -> tuple[Real, Real]:
    """A spectrum of mean 0, at points close enough for a tile over which its deviation makes this many cycles."""
    x = np.linspace(-_SUPPORT, _SUPPORT, 2 * math.ceil(_SUPPORT * (cycles + 2.5)))
    density = SHAPES[shape](x) / SHAPES[shape](x).sum()
    return (x - density @ x)[density > 1e-7], density[density > 1e-7]


@cache
def eigenvalues_by_rung(shape: str) -> Real:
    """Each eigenvector's share of a tile's energy, for every rung of `LADDER`. It hardly depends on the length."""
    lags, table = np.arange(_TABLE_LENGTH) / _TABLE_LENGTH, []
    for cycles in LADDER:
        x, density = _sampled(shape, cycles)
        correlation = np.exp(2j * np.pi * cycles * np.outer(lags, x)) @ density
        table.append(
            np.linalg.eigvalsh(correlation[abs(np.subtract.outer(*2 * [np.arange(len(lags))]))], UPLO="L")[::-1]
        )
    return np.maximum(table, 1e-13) / _TABLE_LENGTH


class Axis:
    """Tiles of ``length`` along ``size`` elements, and the eigenvectors of a tile's correlation.

    No tile crosses from one ``block`` of elements into the next.
    """

    def __init__(self, size: int, block: int, length: int, spread: float, shape: str) -> None:
        starts = np.linspace(0, block - length, math.ceil((block - length) / (_STRIDE * length)) + 1).round()
        starts = (np.arange(0, size, block)[:, None] + starts.astype(int)).ravel()
        self.windows = starts[:, None] + np.arange(length)  # (tiles, length)
        self.overlaps = self.windows.size > size
        tile = np.searchsorted((starts[1:] + starts[:-1] + length) // 2, np.arange(size), side="right")
        self.place = tile * length + np.arange(size) - starts[tile]  # of each element, among all tiles' elements
        self.central = (tile[self.windows] == np.arange(len(starts))[:, None]).astype(np.float32)

        # The correlation is a sum over sinusoids that sample the spectrum, so its eigenvectors are their singular ones.
        x, density = _sampled(shape, spread * length)
        angles = 2 * np.pi * spread * np.outer(np.arange(length) - (length - 1) / 2, x)
        sinusoids = np.cos(angles) + (1 if shape == "bounded" else 1j) * np.sin(angles)  # real, if it is symmetric
        vectors, singular, _ = np.linalg.svd(sinusoids * np.sqrt(density), full_matrices=False)
        self.values = singular**2
        self.rung = int(np.clip(round(2 * math.log2(spread * length / LADDER[0])), 0, len(LADDER) - 1))
        self.vectors = (vectors * singular).astype(np.complex64 if np.iscomplexobj(vectors) else np.float32)

    def cut(self, array: Complex, axis: int) -> Complex:
        """That axis becomes (tiles, length)."""
        if self.overlaps:
            return array.take(self.windows, axis=axis)
        return array.reshape(*array.shape[:axis], *self.windows.shape, *array.shape[axis + 1 :])

    def join(self, array: Complex, axis: int) -> Complex:
        """The reverse of `cut`."""
        array = array.reshape(*array.shape[:axis], -1, *array.shape[axis + 2 :])
        return array.take(self.place, axis=axis) if self.overlaps else array


axis_of = lru_cache(128)(Axis)


class Basis:
    """The functions that stand out of the noise at this ``snr``, for a grid's shape and the two spreads."""

    def __init__(
        self,
        shape: tuple[int, int],
        block: tuple[int, int],
        streams: int,
        doppler: float,
        delay: float,
        profile: str,
        snr: float,
        tiled: bool = True,
    ) -> None:
        room = _UNKNOWNS / streams
        symbols = _length(block[0], doppler, max(room / _count(block[1], delay), _LEAST_IN_TIME))
        subcarriers = _length(block[1], delay, max(room / _count(symbols, doppler), _LEAST_IN_FREQUENCY))
        symbols, subcarriers = (symbols, subcarriers) if tiled else block
        self.time = axis_of(shape[0], block[0], symbols, doppler, "bounded")
        self.frequency = axis_of(shape[1], block[1], subcarriers, delay, profile)

        energy = np.outer(self.time.values, self.frequency.values)
        count = np.clip(np.count_nonzero(energy * snr > _FAINTEST), 1, _MOST_UNKNOWNS // streams)
        chosen = np.zeros(energy.shape, bool)
        chosen.ravel()[np.argsort(-energy, axis=None, kind="stable")[:count]] = True
        # One more function along each axis, too faint to harm the estimate, shows when a spread is too narrow.
        chosen[min(chosen[:, 0].sum(), len(chosen) - 1), 0] = chosen[0, min(chosen[0].sum(), chosen.shape[1] - 1)] = (
            True
        )
        self.functions = np.array(np.nonzero(chosen))  # (time or frequency, count)
        self.energy = np.maximum(energy[chosen], min(_FAINTEST / snr, energy[0, 0]) / 16)
        self.gains = np.sqrt(self.energy / np.maximum(energy[chosen], 1e-24)).astype(np.float32)
        self.in_time, self.in_frequency = (
            np.ascontiguousarray(axis.vectors[:, : used.max() + 1])
            for axis, used in zip((self.time, self.frequency), self.functions, strict=True)
        )

    def amplitudes(self, power: Real, visibility: float) -> Real:
        """Each coefficient's deviation (streams, functions). A weak stream gets only the functions that it needs."""
        return _amplitudes(power, visibility, self.energy, self.gains)

    @cached_property
    def products(self) -> tuple[Real, Real]:
        """Along time and along frequency, ``u[i] conj(u[j])`` for ``i >= j`` in column ``i (i + 1) / 2 + j``.

        Those along frequency are complex, as pairs of real columns.
        """
        time, frequency = (
            np.hstack([vectors[:, : i + 1].conj() * vectors[:, i, None] for i in range(vectors.shape[1])])
            for vectors in (self.in_time, self.in_frequency)
        )
        return time, frequency.astype(np.complex64).view(np.float32)

    @cached_property
    def missed(self) -> Real:
        """The share of the channel's power that the functions leave out: (symbols, subcarriers)."""
        used = np.zeros((1, 1, 1, self.in_time.shape[1], self.in_frequency.shape[1]), np.float32)
        used[(..., *self.functions)] = 1
        used = np.tile(used, (len(self.frequency.windows), 1, len(self.time.windows), 1, 1))
        return np.maximum(1 - self.synthesise(used, self.in_time**2, abs(self.in_frequency) ** 2)[0], 0)

    @cached_property
    def neighbour_products(self) -> Complex:
        """Along time and frequency, ``sum(u[k](n + 1) conj(u[l](n)))`` for every two functions: (2, count, count)."""
        pairs = zip((self.in_time, self.in_frequency), self.functions, strict=True)
        (time, frequency), products = (vectors[:, used] for vectors, used in pairs), []
        for along, across in ((time, frequency), (frequency, time)):
            products.append((along[1:].T @ along[:-1].conj()) * (across.T @ across.conj()))
        return np.array(products, np.complex64)

    def analyse(self, planes: Complex, in_time: Complex, in_frequency: Complex, central: bool) -> Complex:
        """Sum each tile of each plane against every pair of vectors, or only its ``central`` elements.

        Shapes: (planes, symbols, subcarriers), (length, a), (length, b)
        -> (tiles in frequency, planes, tiles in time, a, b).
        """
        if central and self.time.overlaps:
            in_time = in_time * self.time.central[..., None]
        if central and self.frequency.overlaps:
            in_frequency = in_frequency * self.frequency.central[..., None]
        by_time = in_time.swapaxes(-1, -2) @ self.time.cut(planes, 1)
        sums = self.frequency.cut(by_time.reshape(-1, planes.shape[2]), 1).swapaxes(0, 1) @ in_frequency
        return sums.reshape(len(sums), *by_time.shape[:3], -1)

    def synthesise(self, weights: Complex, in_time: Complex, in_frequency: Complex) -> Complex:
        """The planes that these weights of the pairs of vectors make. The shapes are those of `analyse`, reversed."""
        by_tile = weights.reshape(len(weights), -1, weights.shape[-1]) @ in_frequency.T
        by_time = self.frequency.join(by_tile.swapaxes(0, 1), 1).reshape(*weights.shape[1:4], -1)
        return self.time.join(in_time @ by_time, 1)


basis_of = lru_cache(160)(Basis)


@kernel
def _amplitudes(power: Real, visibility: float, energy: Real, gains: Real) -> Real:
    amplitude = np.zeros((len(power), len(energy)), np.float32)
    for s in range(len(power)):
        strong = power[s] > power.max() / 4
        for k in range(len(energy)):
            if strong or k == 0 or power[s] * visibility * energy[k] > _FAINTEST:
                amplitude[s, k] = np.sqrt(power[s]) * gains[k]
    return amplitude


def _count(length: int, spread: float) -> float:
    """About how many functions a tile of this length needs."""
    return min(7 * spread * length + 1.5, length)


def _length(block: int, spread: float, count: float) -> int:
    """The longest tile that ``count`` functions cover."""
    count = min(count, _MOST_IN_AXIS)
    return block if _count(block, spread) <= count else int(max((count - 1.5) / (7 * spread), count))
