"""``em-select``: each layer in turn, from its pilots and a few data tones, with the other layers cancelled.

This is Park et al., "Expectation-Maximization-based Channel Estimation for Multiuser MIMO Systems", table I. It
takes the decoder's extrinsic symbols and counts their variance as noise; the paper's M-step needs a-posteriori
symbols, and loses to pilots alone when they are poor.
"""

from collections.abc import Callable

import numpy as np

from rlchest.arrays import Mask, Real
from rlchest.estimation.grid.fit import GridEstimate, over_layers, solve, sums, unexplained
from rlchest.estimation.grid.prior import Prior
from rlchest.estimation.grid.rule import Decoding, Update
from rlchest.runtime.jit import kernel

# From one layer's prior, which elements are its pilots, and for each (data element, tile) its worth as a pilot
# and the noise and interference on it: the ``count`` elements of each tile to use.
Selector = Callable[[Prior, Mask, Real, Real, int], Mask]


def with_virtual_pilots(frame: Decoding, select: Selector) -> Update:
    data, (channel, error) = frame.data, (each.copy() for each in frame.estimate)
    symbols, variance = np.concatenate([frame.pilots, frame.extrinsic.mean]), frame.extrinsic.variance
    energy = abs(frame.extrinsic.mean) ** 2
    left = frame.received - np.einsum("ntrm,ntm->ntr", channel, symbols)
    # What each layer leaves on a data element once it is cancelled (eq. 25).
    residue = unexplained(channel[data], error[data], variance) + energy * error[data]
    noise, used = 1 + over_layers(residue), np.empty(variance.shape, bool)
    weight = np.ones(symbols.shape[:2], np.float32)
    for m in range(symbols.shape[2]):
        # Copies, since NumPy rounds products of strided complex arrays by where they lie in memory.
        prior, own = frame.prior.of_layer(m), symbols[..., m : m + 1].copy()
        left += channel[..., m].copy() * own
        others = np.maximum(noise - residue[..., m], 1)
        trust = 1 / (others + np.maximum(residue[..., m] - energy[..., m] * error[data, :, m], 0))
        is_pilot = frame.pilots[:, 0, m] != 0
        used[..., m] = select(prior, is_pilot, energy[..., m] * trust, others, frame.virtual_pilots)
        weight[data] = trust * used[..., m]
        new = solve(prior, sums(prior, slice(None), left, own, weight))
        channel[..., m], error[..., m] = new.channel[..., 0], new.error[..., 0]
        left -= new.channel[..., 0] * own
        doubt = unexplained(new.channel[data], new.error[data], variance[..., m : m + 1].copy())
        noise = others + doubt[..., 0] + energy[..., m] * new.error[data, :, 0]
    return Update(GridEstimate(channel, error), used)


def by_paper_score(prior: Prior, is_pilot: Mask, _: Real, noise: Real, count: int) -> Mask:
    """The least of eq. 48, for symbols of unit energy. In effect that is the least interference."""
    correlation = np.sum((prior.basis[len(is_pilot) :] @ prior.basis[: len(is_pilot)][is_pilot].T) ** 2, axis=1)
    # The denominator, which the paper asks to be large. It is for a channel of unit power.
    merit = prior.power[0] / noise - 1 / np.maximum(correlation[:, None] - 1, 1e-6)
    chosen = np.zeros(noise.shape, bool)
    np.put_along_axis(chosen, np.argsort(-merit, axis=0, kind="stable")[:count], True, axis=0)
    return chosen


def greedily(prior: Prior, is_pilot: Mask, worth: Real, _: Real, count: int) -> Mask:
    """One at a time, the element that lowers the tile's total squared error most."""
    basis = prior.basis.astype(float) * np.sqrt(prior.power[0])
    pilots, candidates = basis[: len(is_pilot)][is_pilot], basis[len(is_pilot) :]
    spread = np.linalg.inv(pilots.T @ pilots + np.eye(basis.shape[1]))
    arrays = candidates.T, spread @ candidates.T, np.sum(basis**2, axis=0), worth.T
    return _greedy(*(np.ascontiguousarray(each, np.float32) for each in arrays), min(count, len(candidates))).T


@kernel
def _greedy(basis: Real, start: Real, energy: Real, worth: Real, count: int) -> Mask:
    """With the error covariance ``E = U S U^T``, element i gains ``d |E[:, i]|^2 / (1 + d E[i, i])``.

    Shapes: basis ``U^T`` and start ``S U^T`` (shapes, elements), energy (shapes,), worth ``d`` (tiles, elements).
    """
    shapes, elements = basis.shape
    chosen = np.zeros(worth.shape, np.bool_)
    reach, own, score = np.empty(elements, np.float32), np.empty(elements, np.float32), np.empty(elements, np.float32)
    one = np.float32(1)
    for tile in range(len(worth)):
        spread, d = start.copy(), worth[tile]
        for _ in range(count):
            reach.fill(0)
            own.fill(0)
            for s in range(shapes):
                for n in range(elements):
                    reach[n] += energy[s] * spread[s, n] * spread[s, n]
                    own[n] += basis[s, n] * spread[s, n]
            for n in range(elements):
                score[n] = -one if chosen[tile, n] else d[n] * reach[n] / (one + d[n] * abs(own[n]))
            best, top = 0, -one
            for n in range(elements):
                if score[n] > top:
                    best, top = n, score[n]
            chosen[tile, best], step = True, d[best] / (one + d[best] * abs(own[best]))
            reach.fill(0)  # now E[best, :]
            for s in range(shapes):
                for n in range(elements):
                    reach[n] += spread[s, best] * basis[s, n]
            for s in range(shapes):
                change = step * spread[s, best]
                for n in range(elements):
                    spread[s, n] -= change * reach[n]
    return chosen
