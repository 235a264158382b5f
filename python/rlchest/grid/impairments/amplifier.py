"""Compression in each stream's power amplifier, as cubic and quintic terms of its OFDM waveform."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.grid.fit.lmmse import through
from rlchest.runtime import fft

_ORDERS = (3, 5)
_OVERSAMPLING = 3  # the quintic term then aliases only outside the band


def distortion(received: Complex, channel: Complex, symbols: Complex, weight: Real) -> Complex:
    """What the amplifiers add to ``symbols``, in their shape: the terms that best explain what is received."""
    streams, _, subcarriers = symbols.shape
    wave = fft.ifft(symbols, fft.next_fast_len(_OVERSAMPLING * subcarriers), norm="ortho")
    envelope = abs(wave) ** 2 / np.maximum(np.mean(abs(wave) ** 2, axis=(1, 2), keepdims=True), 1e-20)
    terms = fft.fft([wave * envelope ** (order // 2) for order in _ORDERS], norm="ortho")[..., :subcarriers]
    # A plain gain belongs to the channel.
    energy = np.maximum(np.sum(abs(symbols) ** 2, axis=(1, 2), keepdims=True), 1e-20)
    terms -= symbols * np.sum(terms * symbols.conj(), axis=(2, 3), keepdims=True) / energy

    regressors = (
        (terms[:, :, None] * channel.swapaxes(0, 1) * weight).reshape(len(_ORDERS) * streams, -1).astype(complex)
    )
    residual = ((received - through(channel, symbols)) * weight).ravel()
    curve = np.linalg.lstsq(regressors.conj() @ regressors.T, regressors.conj() @ residual, rcond=1e-9)[0]
    return np.einsum("ks,kstf->stf", curve.reshape(-1, streams).astype(np.complex64), terms)
