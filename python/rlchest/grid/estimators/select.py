"""``em-select``: each stream in turn, from its pilots and a few data elements, with the other streams cancelled.

This is Park et al., "Expectation-Maximization-based Channel Estimation for Multiuser MIMO Systems", table I. Given a
decoder it takes the extrinsic symbols and counts their variance as noise. The paper's M-step needs a-posteriori
symbols, and loses to pilots alone when they are poor, so it serves only where there is no decoder.
"""

import math
from collections.abc import Callable

import numpy as np

from rlchest.arrays import Complex, Mask, Real
from rlchest.grid.fit.basis import basis_of
from rlchest.grid.fit.lmmse import ChannelEstimate, Prior, fit, observe, symbol_noise, through
from rlchest.grid.frame import GridFrame
from rlchest.grid.layout import Grid
from rlchest.runtime.jit import kernel

RESOURCE_BLOCK = (14, 12)  # symbols and subcarriers, within which elements are selected
VIRTUAL_PILOTS = 32  # the paper's count, for each stream and resource block

# Takes the basis of one stream's channel over a resource block, (elements, functions), and three arrays of (blocks,
# elements): the pilots' energy, each data element's SINR as a pilot, and the noise and interference on it. Returns
# which ``count`` elements of each block to use.
Selector = Callable[[Complex, Real, Real, Real, int], Mask]


def with_virtual_pilots(frame: GridFrame, select: Selector, count: int = VIRTUAL_PILOTS) -> None:
    grid, coded = frame.grid, frame.symbols.llr is not None
    mean, variance = frame.symbols.extrinsic if coded else frame.symbols.posterior
    usable = grid.data & (frame.trust.in_reach if coded else frame.trust.reliable)
    channel, error = (each.copy() for each in frame.estimate)
    energy, residual = abs(mean) ** 2, frame.received - through(channel, mean)
    # Each stream's residual interference on a data element after cancellation (eq. 25).
    own_noise = symbol_noise(frame.estimate, variance)
    left = (own_noise + energy * error) * grid.data
    noise, used = frame.noise + left.sum(axis=0), []
    width = min(RESOURCE_BLOCK[1], grid.precoding_block[1])
    block = min(math.prod(RESOURCE_BLOCK) // width, grid.precoding_block[0]), width  # longer, on a narrow grid
    count = -(-count * math.prod(block) // math.prod(RESOURCE_BLOCK))
    plain = grid if grid.stream_ramps is None else Grid(grid.pilots, grid.data, precoding_block=grid.precoding_block)
    for s in range(grid.streams):
        prior, own = frame.prior._replace(power=frame.prior.power[s : s + 1]), slice(s, s + 1)
        residual += channel[:, s] * mean[s]
        others = np.maximum(noise - left[s], frame.noise)
        weight = 1 / (others + own_noise[s] * coded)
        pilot_weight = (grid.pilot_planes[s] != 0) / frame.noise
        pilots, worth = _cut(energy[s] * pilot_weight, block), _cut(energy[s] * weight * usable, block)
        selected = select(_functions(block, prior), pilots, worth, _cut(others, block), count)
        chosen = _join(selected, block, grid.data.shape) & usable
        used.append(grid.share_of_data(chosen))

        observations = observe(residual, mean[own], pilot_weight + weight * chosen)
        observations.gram[0] += variance[own] * weight * (chosen & (not coded))
        phasors = _stream_phasors(frame, s)
        new = fit(plain, prior, observations._replace(cross=observations.cross * phasors.conj()))
        new = new._replace(channel=new.channel * phasors)
        channel[:, own], error[own] = new
        residual -= channel[:, s] * mean[s]
        noise = others + (symbol_noise(new, variance[own])[0] + energy[s] * error[s]) * grid.data
    frame.adopt(ChannelEstimate(channel, error))
    frame.used = float(np.mean(used))


def by_paper_score(functions: Complex, pilots: Real, worth: Real, noise: Real, count: int) -> Mask:
    """Minimise eq. 48, for symbols of unit energy. In effect that selects the elements with the least interference."""
    covariance = functions @ functions.conj().T
    power = covariance.diagonal().real.mean()
    correlation = (pilots > 0) @ abs(covariance / power) ** 2
    merit = power / np.maximum(noise, 1) - 1 / np.maximum(correlation - 1, 1e-6)  # the denominator of eq. 48
    order = np.argsort(np.where(worth > 0, -merit, np.inf), axis=1, kind="stable")
    chosen = np.zeros(noise.shape, bool)
    np.put_along_axis(chosen, order[:, :count], True, axis=1)
    return chosen


def greedily(functions: Complex, pilots: Real, worth: Real, _: Real, count: int) -> Mask:
    """One at a time, the element that lowers the block's total squared error most."""
    basis = np.ascontiguousarray(functions.T, np.complex64)
    energy = np.sum(abs(basis) ** 2, axis=1)
    return _greedy(basis, energy, *(np.ascontiguousarray(each, np.float32) for each in (pilots, worth)), count)


def _stream_phasors(frame: GridFrame, stream: int) -> Complex:
    """The phasors of a stream's common phase error and known delay, which multiply its smooth channel."""
    ramp = np.ones(1, np.complex64) if frame.grid.stream_ramps is None else frame.grid.stream_ramps[stream]
    return ramp if frame.phasors is None else ramp * frame.phasors[stream % len(frame.phasors), :, None]


def _functions(block: tuple[int, int], prior: Prior) -> Complex:
    """An orthogonal basis. The spectra's centres only rotate each element's phase, which changes no selection."""
    snr = 2.0 ** np.ceil(np.log2(prior.power[0]))
    basis = basis_of(block, block, 1, prior.doppler.spread, prior.delay.spread, prior.profile, snr, tiled=False)
    functions = basis.time.vectors[:, None, basis.functions[0]] * basis.frequency.vectors[:, basis.functions[1]]
    return functions.reshape(math.prod(block), -1) * np.sqrt(prior.power[0])


def _cut(plane: Real, block: tuple[int, int]) -> Real:
    """(symbols, subcarriers) -> (blocks, elements), with zeros past the edges."""
    padded = np.pad(plane, [(0, -size % step) for size, step in zip(plane.shape, block, strict=True)])
    return (
        padded.reshape(-1, block[0], padded.shape[1] // block[1], block[1]).swapaxes(1, 2).reshape(-1, math.prod(block))
    )


def _join(blocks: Mask, block: tuple[int, int], shape: tuple[int, ...]) -> Mask:
    rows = -(-shape[0] // block[0])
    return blocks.reshape(rows, -1, *block).swapaxes(1, 2).reshape(rows * block[0], -1)[: shape[0], : shape[1]]


@kernel
def _greedy(basis: Complex, energy: Real, pilots: Real, worth: Real, count: int) -> Mask:
    """With the error covariance ``E = U S U^H``, element i gains ``d |E[:, i]|^2 / (1 + d E[i, i])``.

    Shapes: basis ``U^T`` (functions, elements), energy (functions,), pilots and worth ``d`` (blocks, elements).
    """
    functions, elements = basis.shape
    chosen, one = np.zeros(worth.shape, np.bool_), np.float32(1)
    column = np.empty(elements, np.complex64)
    total, own = np.empty(elements, np.float32), np.empty(elements, np.float32)
    for block in range(len(worth)):
        product, known = basis.copy(), np.flatnonzero(pilots[block])  # (U S)^T
        for step in range(len(known) + count):
            total.fill(0)
            own.fill(0)
            for k in range(functions):
                for n in range(elements):
                    total[n] += energy[k] * (product[k, n].real ** 2 + product[k, n].imag ** 2)
                    own[n] += (product[k, n] * np.conj(basis[k, n])).real
            if step < len(known):
                best, d = known[step], pilots[block, known[step]]
            else:
                best, top = -1, np.float32(0)
                for n in range(elements):
                    score = worth[block, n] * total[n] / (one + worth[block, n] * abs(own[n]))
                    if score > top and not chosen[block, n]:
                        best, top = n, score
                if best < 0:
                    break
                chosen[block, best], d = True, worth[block, best]
            column.fill(0)  # E[:, best]
            for k in range(functions):
                for n in range(elements):
                    column[n] += product[k, n] * np.conj(basis[k, best])
            for k in range(functions):
                change = product[k, best] * (d / (one + d * abs(own[best])))
                for n in range(elements):
                    product[k, n] -= change * column[n]
    return chosen
