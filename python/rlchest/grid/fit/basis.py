"""A channel that varies smoothly over a grid, as a sum of a few basis functions.

Each function is a product of one along time and one along frequency, from the eigenvectors of that axis's
correlation. A grid that would need too many is cut into overlapping tiles, and each element takes its estimate from
the tile in which it is most central. Spreads are in cycles per element: Doppler times the symbol duration, and delay
times the subcarrier spacing.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.grid.fit.tiles import as_real, in_lanes
from rlchest.runtime.cache import cached_arrays

_UNKNOWNS = 80  # a tile is sized for about this many, over all streams; solving costs their cube
_MAX_UNKNOWNS = 400
_MIN_IN_TIME, _MIN_IN_FREQUENCY, _MAX_IN_AXIS = 9, 6, 32  # functions that a tile is sized for
_STRIDE = 0.6  # of a tile's length, from one tile to the next
MIN_ENERGY = 0.2  # least tile energy of a kept function, in noise variances; all data as pilots resolves 1/6 of it

# The shapes of spectra, over a variable of about unit deviation. Along frequency, a later path is more negative.
SHAPES: dict[str, Callable[[Real], Real]] = {
    "bounded": lambda x: np.exp(-((x / 1.78) ** 6)),  # nearly flat, then falling fast
    "gaussian": lambda x: np.exp(-0.5 * x**2),
    "decaying": lambda x: np.exp(1.1 * x - np.exp(2.5 * (x - 1.2))),  # a steep onset, and an exponential tail of echoes
    "rising": lambda x: SHAPES["decaying"](-x),  # the same, for a mirrored spectrum
}
_SUPPORT = 10  # of that variable, either way
SPREAD_LEVELS = 2 ** np.arange(-10, 4.1, 0.5)  # quantised spreads times a tile's length, in half-octave steps
_TABLE_LENGTH = 48


def _sampled(shape: str, cycles: float) -> tuple[Real, Real]:
    """A spectrum of mean 0, at points close enough for a tile over which its deviation makes this many cycles."""
    x = np.linspace(-_SUPPORT, _SUPPORT, 2 * math.ceil(_SUPPORT * (cycles + 2.5)))
    density = SHAPES[shape](x) / SHAPES[shape](x).sum()
    return (x - density @ x)[density > 1e-7], density[density > 1e-7]


@cache
def eigenvalues_by_level(shape: str) -> Real:
    """Each eigenvector's share of a tile's energy, for each of `SPREAD_LEVELS`. It hardly depends on the length."""
    lags, table = np.arange(_TABLE_LENGTH) / _TABLE_LENGTH, []
    for cycles in SPREAD_LEVELS:
        x, density = _sampled(shape, cycles)
        correlation = np.exp(2j * np.pi * cycles * np.outer(lags, x)) @ density
        table.append(
            np.linalg.eigvalsh(correlation[abs(np.subtract.outer(*2 * [np.arange(len(lags))]))], UPLO="L")[::-1]
        )
    return np.maximum(table, 1e-13) / _TABLE_LENGTH


class Eigenvectors:
    """The correlation's eigenvectors over ``length`` elements, each scaled by the square root of its eigenvalue."""

    def __init__(self, length: int, spread: float, shape: str) -> None:
        # The correlation is a sum of sinusoids that sample the spectrum, so their SVD gives its eigenvectors.
        x, density = _sampled(shape, spread * length)
        angles = 2 * np.pi * spread * np.outer(np.arange(length) - (length - 1) / 2, x)
        sinusoids = np.cos(angles) + (1 if shape == "bounded" else 1j) * np.sin(angles)  # real, if it is symmetric
        vectors, singular, _ = np.linalg.svd(sinusoids * np.sqrt(density), full_matrices=False)
        self.values = singular**2
        self.vectors = (vectors * singular).astype(np.complex64 if np.iscomplexobj(vectors) else np.float32)
        self.neighbour_products = (self.vectors[1:].T @ self.vectors[:-1].conj()).astype(np.complex64)


_eigenvectors = cached_arrays(Eigenvectors)


def _products(vectors: Complex) -> Complex:
    """``u[i] conj(u[j])`` for ``i >= j``, in column ``i (i + 1) / 2 + j``."""
    i, j = np.nonzero(np.tri(vectors.shape[1], dtype=bool))
    return vectors[:, i] * vectors[:, j].conj()


@cached_arrays
def _along_time(eigenvectors: Eigenvectors, count: int) -> tuple[Real, Real]:
    vectors = eigenvectors.vectors[:, :count]
    return np.ascontiguousarray(vectors), np.ascontiguousarray(_products(vectors))


@cached_arrays
def _along_frequency(eigenvectors: Eigenvectors, count: int, products: bool, back: bool) -> Real:
    vectors = eigenvectors.vectors[:, :count].astype(np.complex64)
    if not products:
        return as_real(vectors.T if back else vectors.conj())
    parts = np.ascontiguousarray(_products(vectors)).view(np.float32)
    return in_lanes(parts.T if back else parts)


class Axis:
    """Tiles of ``length`` along ``size`` elements, and the eigenvectors of a tile's correlation.

    No tile crosses from one ``block`` of elements into the next.
    """

    def __init__(self, size: int, block: int, length: int, spread: float, shape: str) -> None:
        gaps = math.ceil((block - length) / (_STRIDE * length))
        within = [round(n * (block - length) / max(gaps, 1)) for n in range(gaps + 1)]
        starts = [first + start for first in range(0, size, block) for start in within]
        borders = [0, *((start + following + length) // 2 for start, following in pairwise(starts)), size]
        self.edges = np.array([starts, borders[:-1], borders[1:]]).T.copy()  # as `tiles.analyse` takes them
        self.eigenvectors = _eigenvectors(length, spread, shape)
        self.values, self.vectors = self.eigenvectors.values, self.eigenvectors.vectors
        self.level = min(max(round(2 * math.log2(spread * length / SPREAD_LEVELS[0])), 0), len(SPREAD_LEVELS) - 1)


axis_of = cached_arrays(Axis)


class Basis:
    """The basis functions that are above the noise at this ``snr``, for a grid's shape and the two spreads."""

    def __init__(
        self,
        shape: tuple[int, ...],
        block: tuple[int, int],
        streams: int,
        doppler: float,
        delay: float,
        profile: str,
        snr: float,
        tiled: bool = True,
    ) -> None:
        room = _UNKNOWNS / streams
        symbols = _length(block[0], doppler, max(room / _count(block[1], delay), _MIN_IN_TIME))
        subcarriers = _length(block[1], delay, max(room / _count(symbols, doppler), _MIN_IN_FREQUENCY))
        symbols, subcarriers = (symbols, subcarriers) if tiled else block
        self.time = axis_of(shape[0], block[0], symbols, doppler, "bounded")
        self.frequency = axis_of(shape[1], block[1], subcarriers, delay, profile)
        self.edges = self.time.edges, self.frequency.edges

        energy = self.time.values[:, None] * self.frequency.values
        chosen = energy > MIN_ENERGY / snr
        if np.count_nonzero(chosen) > (most := _MAX_UNKNOWNS // streams):
            chosen.ravel()[np.argsort(-energy, axis=None, kind="stable")[most:]] = False
        chosen[0, 0] = True
        # One more function along each axis, too weak to harm the estimate, shows when a spread is too narrow.
        self.counts = tuple(min(np.count_nonzero(edge) + 1, len(edge)) for edge in (chosen[:, 0], chosen[0]))
        chosen[self.counts[0] - 1, 0] = chosen[0, self.counts[1] - 1] = True
        self.functions, own = np.array(np.nonzero(chosen)), energy[chosen]  # (time or frequency, count)
        self.energy = np.maximum(own, min(MIN_ENERGY / snr, own[0]) / 16)
        self.gains = np.sqrt(self.energy / np.maximum(own, 1e-24)).astype(np.float32)

    def matrices(self, *, products: bool, back: bool) -> tuple[Real, Real]:
        """The vectors along time and frequency or their ``products``, for `tiles.analyse` or its reverse (``back``)."""
        return (
            _along_time(self.time.eigenvectors, self.counts[0])[products],
            _along_frequency(self.frequency.eigenvectors, self.counts[1], products, back),
        )


basis_of = cached_arrays(Basis)


def _count(length: int, spread: float) -> float:
    """About how many functions a tile of this length needs."""
    return min(7 * spread * length + 1.5, length)


def _length(block: int, spread: float, count: float) -> int:
    """The longest tile that ``count`` functions cover."""
    count = min(count, _MAX_IN_AXIS)
    return block if _count(block, spread) <= count else int(max((count - 1.5) / (7 * spread), count))
