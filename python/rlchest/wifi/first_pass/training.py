"""The LMMSE estimate of a static channel from training symbols, under the prior that makes them most probable.

All subcarriers then have the same noise, so a spectrum's eigenvectors are independent and nothing need be solved.
"""

import copy
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Mask, Real
from rlchest.errors import InputError
from rlchest.grid.fit.basis import Axis
from rlchest.grid.fit.lmmse import Spectrum
from rlchest.grid.prior.beliefs import PROFILES, Belief
from rlchest.grid.prior.learning import MIN_NOISE
from rlchest.runtime.jit import kernel, leaf
from rlchest.runtime.linalg import cycles_of, phasor, power_of
from rlchest.runtime.simd import FLOAT_LANES, load, load_like, log2, maximum, splat, store

# The delay spectra that are tried, with spreads an octave apart. Narrow ones hardly differ in shape.
_SPECTRA = [("decaying", 2.0**n) for n in range(-10, -1)] + [("bounded", 2.0**n) for n in range(-6, -3)]
_DELAY_BELIEF = Belief(0.006, math.log(3), 0.0)  # the grid receiver's
_SNRS = np.geomspace(0.3, 1e5, FLOAT_LANES)  # of a subcarrier's least-squares estimate; one in each lane
_VECTOR_BLOCK = 2 * FLOAT_LANES  # vectors whose sums stay in registers
_MAX_ROUNDS, _CENTRED = 3, 0.15  # of recentring the delay spectrum, which ends at a move under this share of its spread
_MIN_CORRELATION = 0.999  # squared; above it, two elements' pilots count as proportional


class TrainedGrid:
    """``pilots`` and ``data`` are as for a `Grid`, and the symbols before the first data are training.

    That must give every stream the same energy on each subcarrier that is in use, and keep the streams orthogonal
    there. A later pilot is paired with the one ``streams`` symbols before it if the two are proportional.
    """

    def __init__(self, pilots: Complex, data: Mask) -> None:
        self.data, self.streams = data, pilots.shape[2]
        self.training = int(data.argmax()) // data.shape[1]  # symbols
        if not self.training or pilots.shape[:2] != data.shape:
            raise InputError(f"pilots shaped {pilots.shape} do not open a frame of {data.shape} elements with training")
        has_pilot = pilots[..., 0] != 0
        index, subcarriers = np.flatnonzero(has_pilot), data.shape[1]
        self.used = has_pilot[0].tobytes()  # the subcarriers
        self.trained = int(index.searchsorted(self.training * subcarriers))  # the training's pilots
        self.places = np.array(np.divmod(index, subcarriers), np.uint32).T.copy()  # (pilots, symbol or subcarrier)
        self.values = pilots.reshape(-1, self.streams)[index].astype(np.complex64)

        # Each pilot's partner, and the two weights that cancel their channel and keep the noise variance.
        wanted = index - self.streams * subcarriers
        self.earlier = index.searchsorted(wanted).astype(np.uint32)
        product = np.einsum("ps,ps->p", self.values, self.values[self.earlier].conj())
        now = np.einsum("ps,ps->p", self.values, self.values.conj()).real
        then = now[self.earlier]
        paired = (index[self.earlier] == wanted) & (abs(product) ** 2 > _MIN_CORRELATION * now * then)
        weight = paired * np.sqrt(then / (then + now))
        self.weights = np.array([weight, weight * product / then], complex).T.copy()
        paired[: self.trained] = True
        self._residuals = np.cumsum(paired)

        # The runs of neighbouring data: symbol, first subcarrier and length.
        padded = np.zeros((len(data), subcarriers + 2), bool)
        padded[:, 1:-1] = data
        edges = np.flatnonzero(padded[:, 1:] != padded[:, :-1])
        self.runs = np.array([*np.divmod(edges[::2], subcarriers + 1), edges[1::2] - edges[::2]]).T.copy()
        # After each symbol, how many pilots and runs there have been.
        self._ends = np.stack(
            [each[:, 0].searchsorted(np.arange(len(data)), "right") for each in (self.places, self.runs)], axis=1
        )

    @property
    def residuals(self) -> int:
        """How many pilots give a noise residual: the training's, and those that are paired."""
        return int(self._residuals[len(self.places) - 1])

    def first(self, symbols: int) -> "TrainedGrid":
        """The grid of the first ``symbols`` symbols, which must include data. The two share their arrays."""
        grid = copy.copy(self)
        pilots, runs = self._ends[symbols - 1].tolist()
        grid.data, grid.runs = self.data[:symbols], self.runs[:runs]
        grid.places, grid.values = self.places[:pilots], self.values[:pilots]
        grid.earlier, grid.weights = self.earlier[:pilots], self.weights[:pilots]
        return grid


class Smoothed(NamedTuple):
    channel: Complex  # (antennas, streams, subcarriers)
    noise_var: Real  # (antennas,)
    determined: float  # the fit's effective degrees of freedom, per antenna
    delay: Spectrum  # of the first stream
    profile: str


class _Table(NamedTuple):
    """The eigenvectors of all `_SPECTRA` over the trained subcarriers, side by side. The last axes hold `_SNRS`."""

    vectors: Real  # (subcarriers, real or imaginary, vectors), each with its eigenvalue as its energy there
    bounds: Index  # (spectra + 1,): each one's first vector
    gains: Real  # (vectors, lanes): snr / (1 + snr * eigenvalue)
    log_determinants: Real  # (spectra, lanes)
    determined: Real  # (spectra, lanes): a fit's effective degrees of freedom
    costs: Real  # (spectra,): minus the log-prior
    spreads: Real  # (spectra,)


def smoothed_training(known: Complex, grid: TrainedGrid) -> Smoothed:
    """From the received pilots, (antennas, pilots), at about unit power."""
    channel, noise_var, spectrum, centre, determined = _smooth(
        known, grid.places, grid.values, grid.trained, grid.training, *_table(grid.used)
    )
    profile, spread = _SPECTRA[spectrum]
    return Smoothed(channel, noise_var, determined, Spectrum(centre, spread), profile)


@lru_cache(8)
def _table(trained: bytes) -> _Table:
    used, vectors, values = np.frombuffer(trained, bool), [], []
    for profile, spread in _SPECTRA:
        root = Axis(len(used), len(used), len(used), spread, profile).vectors.astype(complex)
        _, singular, right = np.linalg.svd(root[used], full_matrices=False)
        kept = singular**2 * _SNRS[-1] > 1
        vectors.append(root @ right[kept].conj().T)
        values.append(np.outer(singular[kept] ** 2, _SNRS))
    joined = np.hstack(vectors)
    joined = np.pad(joined, [(0, 0), (0, -joined.shape[1] % _VECTOR_BLOCK)])
    return _Table(
        np.ascontiguousarray(np.stack([joined.real, joined.imag], axis=1), np.float32),
        np.cumsum([0, *map(len, values)]),
        (_SNRS / (1 + np.vstack(values))).astype(np.float32),
        np.array([np.log1p(each).sum(axis=0) for each in values], np.float32),
        np.array([(each / (1 + each)).sum(axis=0) for each in values], np.float32),
        np.array([_DELAY_BELIEF.cost(spread) + PROFILES[profile] for profile, spread in _SPECTRA]),
        np.array([spread for _, spread in _SPECTRA]),
    )


@leaf
def _phase_slope(channel: Complex, stream: int, noise_var: Real) -> float:
    """The mean phase rotation of a stream's channel from one subcarrier to the next, in cycles."""
    total = 0j
    for antenna in range(len(channel)):
        for n in range(1, channel.shape[2]):
            step = channel[antenna, stream, n] * channel[antenna, stream, n - 1].conjugate()
            total += step * (1 / noise_var[antenna])
    return cycles_of(total)


@leaf
def _analyse(values: Complex, centre: float, vectors: Real, moved: Complex, out: Real) -> None:
    """The products of ``values``, ``moved`` from ``centre`` to 0, with every vector: (real or imaginary, vectors)."""
    rotation, by, like = 1 + 0j, phasor(-centre), splat(0.0, 2)
    for n in range(len(values)):
        moved[n], rotation = values[n] * rotation, rotation * by
    for first in range(0, vectors.shape[2], _VECTOR_BLOCK):
        real = imag = like
        for n in range(len(values)):
            cos, sin, value = load_like(vectors, (n, 0, first), like), load_like(vectors, (n, 1, first), like), moved[n]
            real, imag = real + cos * value.real + sin * value.imag, imag + cos * value.imag - sin * value.real
        store(out, (0, first), real)
        store(out, (1, first), imag)


@leaf
def _synthesise(products: Real, gains: Real, centre: float, vectors: Real, first: int, out: Complex) -> None:
    """The reverse of `_analyse`, through ``gains``, for as many vectors from ``first`` on. Overwrites ``products``."""
    rotation, by = 1 + 0j, phasor(centre)
    a, b = products[0, first:], products[1, first:]
    for k in range(len(gains)):
        a[k], b[k] = a[k] * gains[k], b[k] * gains[k]
    for n in range(len(out)):
        real, imag, cos, sin = np.float32(0), np.float32(0), vectors[n, 0, first:], vectors[n, 1, first:]
        for k in range(len(gains)):
            real, imag = real + (cos[k] * a[k] - sin[k] * b[k]), imag + (cos[k] * b[k] + sin[k] * a[k])
        out[n], rotation = complex(real, imag) * rotation, rotation * by


@kernel
def _smooth(
    known: Complex,
    places: Index,
    values: Complex,
    count: int,
    training: int,
    vectors: Real,
    bounds: Index,
    gains: Real,
    log_determinants: Real,
    determined: Real,
    costs: Real,
    spreads: Real,
) -> Any:
    """Each round centres the spectra on the estimate so far, and tries them all at every SNR on ``count`` pilots."""
    antennas, subcarriers, streams = len(known), len(vectors), values.shape[1]
    matched, channel = (
        np.zeros((antennas, streams, subcarriers), np.complex64),
        np.zeros((antennas, streams, subcarriers), np.complex64),
    )
    energy, noise_var, centres = np.zeros(antennas), np.ones(antennas), np.zeros(streams)
    pilot_energy = 0.0
    for p in range(count):
        for antenna in range(antennas):
            energy[antenna] += power_of(known[antenna, p])
            for s in range(streams):
                matched[antenna, s, places[p, 1]] += known[antenna, p] * values[p, s].conjugate()
        pilot_energy += power_of(values[p, 0])
    share = np.float32(count / (training * pilot_energy))  # of `matched`, that is the least-squares estimate

    products = np.zeros((antennas * streams, 2, vectors.shape[2]), np.float32)
    trials, lanes = np.zeros((len(costs), antennas, 2), np.float32), np.zeros((1, 2, FLOAT_LANES), np.float32)[0]
    best, freedom = 0, 0.0
    for attempt in range(_MAX_ROUNDS):
        moved = 0.0
        for s in range(streams):
            centre = _phase_slope(channel if attempt else matched, s, noise_var)
            moved, centres[s] = max(moved, abs(centre - centres[s])), centre
        if attempt and moved < _CENTRED * spreads[best]:
            break
        for row in range(len(products)):
            antenna, s = row // streams, row % streams
            _analyse(matched[antenna, s], centres[s], vectors, channel[antenna, s], products[row])

        least = np.inf
        for spectrum in range(len(costs)):
            cost = costs[spectrum]
            for antenna in range(antennas):
                explained = splat(0.0, 1)
                for row in range(antenna * streams, (antenna + 1) * streams):
                    for k in range(bounds[spectrum], bounds[spectrum + 1]):
                        explained += load(gains, k) * (products[row, 0, k] ** 2 + products[row, 1, k] ** 2)
                noise = maximum((energy[antenna] - explained * share) * (1 / count), MIN_NOISE)
                store(lanes, 0, log2(noise) * (count * math.log(2)) + load(log_determinants, spectrum) * streams)
                store(lanes, 1, noise)
                lane = 0
                for other in range(FLOAT_LANES):
                    lane = other if lanes[0, other] < lanes[0, lane] else lane
                cost += lanes[0, lane]
                trials[spectrum, antenna, 0], trials[spectrum, antenna, 1] = lane, lanes[1, lane]
            if cost < least:
                best, least = spectrum, cost

        first, freedom = bounds[best], 0.0
        for row in range(len(products)):
            antenna, s = row // streams, row % streams
            lane, noise_var[antenna] = int(trials[best, antenna, 0]), trials[best, antenna, 1]
            chosen, out = gains[first : bounds[best + 1], lane], channel[antenna, s]
            _synthesise(products[row], chosen, centres[s], vectors, first, out)
            for n in range(subcarriers):
                out[n] *= share
            freedom += determined[best, lane] / antennas
    return channel, noise_var, best, centres[0], freedom
