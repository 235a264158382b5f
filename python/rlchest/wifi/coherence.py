"""Removes the timing and phase offsets by which one transmitter's packets differ, so that their CSI is coherent."""

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.wifi.report import PacketReport

_MEMORY = 200  # packets over which a reference follows the channel; what moves faster stays in the series
_MAX_SERIES = 4096  # the least recent is forgotten
_DELAYS = np.arange(-256, 257) / 1024  # in FFT periods: a guard interval each way
_NEWTON_STEPS = 2


class Aligner:
    """Gives each packet the delay and the phase at which it best fits the running mean of its series.

    All antennas and streams get the same correction, so the phases between them are kept.
    """

    def __init__(self) -> None:
        self._references: dict[object, tuple[Complex, int]] = {}

    def __call__(self, report: PacketReport) -> PacketReport:
        if (csi := report.csi) is None:
            return report
        # An ACK names only its receiver, which mostly has one partner.
        correction = self.correction(csi.mean, csi.frequencies, report.transmitter or ("to", report.receiver))
        return report._replace(csi=csi.times_gain(correction.astype(np.complex64)))

    def correction(self, channel: Complex, frequencies: Real, sender: object = None) -> Complex:
        """The gain (subcarriers, 1, 1) that aligns the sender's next channel (subcarriers, antennas, streams)."""
        mean = channel.astype(complex)
        reference, count = self._references.pop(series := (sender, mean.shape), (mean, 0))
        tones = frequencies / np.diff(frequencies).min()
        correction = _correction(np.sum(mean * reference.conj(), axis=(1, 2)), tones)[:, None, None]
        self._references[series] = reference + (mean * correction - reference) / min(count + 1, _MEMORY), count + 1
        if len(self._references) > _MAX_SERIES:
            del self._references[next(iter(self._references))]
        return correction


def _correction(cross: Complex, tones: Complex) -> Complex:
    """The phase ramp over the tones that gives ``sum(cross * ramp)`` its largest real part."""
    size = round(1 / (_DELAYS[1] - _DELAYS[0]))
    spectrum = np.zeros(size, complex)
    spectrum[np.rint(tones).astype(int)] = cross
    delay = _DELAYS[abs(np.fft.ifft(spectrum)[np.rint(_DELAYS * size).astype(int)]).argmax()]
    slopes = 2 * np.pi * tones
    for _ in range(_NEWTON_STEPS):
        terms = cross * np.exp(1j * slopes * delay)
        value, first, second = terms.sum(), 1j * slopes @ terms, -(slopes**2) @ terms
        curvature = (second * value.conjugate()).real + abs(first) ** 2
        delay -= (first * value.conjugate()).real / curvature if curvature < 0 else 0
    ramp = np.exp(1j * slopes * delay)
    return ramp * np.exp(-1j * np.angle(cross @ ramp))
