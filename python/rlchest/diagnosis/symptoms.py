"""Diagnoses why bursts do not decode: unsynchronised transmitters, multipath, interference or a low SNR.

Models with more and more parameters are fitted to each preamble. A cause is named only if its model is clearly best.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.links.link import Link
from rlchest.waveform.acquisition.finder import RawBurst
from rlchest.waveform.acquisition.preamble import LEAD, LENGTH, SEQUENCES, preamble
from rlchest.waveform.dsp.cleaning import cleaned
from rlchest.waveform.dsp.pulse import HALF_SPAN, PULSE, root_raised_cosine

_MAX_ANTENNAS, _MAX_COLUMNS = 8, 16  # of a burst; and antennas of all bursts, for the slowest fit
_EARLY, _LATE = 5, 7  # symbols before and after the strongest path, over which echoes are fitted
_FITTED = LENGTH - _EARLY  # slots; early paths bring unknown data into the rest
_DELAYS = np.arange(-64, 65) / 8  # in symbols, at which a transmitter is looked for
_ROUNDING = 0.01  # of the power: an error floor safely above what that delay quantisation leaves
_FREQUENCIES = 4096
_ECHO_RATIO = 1.4  # the error without echoes over that with them; chance moves it by a tenth on one preamble
_MIN_ECHO = 0.01  # of the signal's power; every constellation tolerates weaker echoes
_MIN_DELAY, _MIN_FREQUENCY = 0.3, 1.2e-4  # between transmitters, in symbols and in cycles a symbol
_SURE = 25.0  # a log-likelihood ratio
_ABSENT = 0.03  # of the strongest transmitter's power
_CELL, _PULSE_RATIO, _MIN_PULSED = 32, 3.0, 0.01  # in samples; power over the background; fraction of the cells
_SPECTRUM, _LINE_RATIO = 64, 8.0  # FFT bins; peak over median, which multipath seldom reaches (doubled for OFDM)
_LONGEST_ECHO, _LATE_ECHO = 256, 0.12  # in samples; a correlation
_CHANCE = 20.0  # a power under this many times the error's variance, divided by the slots, may be noise
_MARGIN = 1.4  # the ratio of capacity to data rate under which decoding may well fail


class _Fit(NamedTuple):
    """The least-squares fits to one preamble. Each antenna is scaled to unit power."""

    received: Complex  # (slots, rx)
    flat: float  # the error's variance with one path
    echoed: float  # and with many
    error: Complex  # (slots, rx), the multipath fit's residual, scaled for the degrees of freedom that it uses


class _Transmitters(NamedTuple):
    """A fit to one preamble, with a delay and a CFO for each transmitter's sequence."""

    delays: Real  # in symbols
    frequencies: Real  # in cycles a symbol
    powers: Real
    variance: float  # of the error


class Symptoms:
    """Measurements on one or more bursts that show why they failed."""

    def __init__(self, link: Link, bursts: Sequence[RawBurst]) -> None:
        self._link, self._sequences = link, preamble(min(link.tx_antennas, SEQUENCES))
        self._samples = [cleaned(each.samples[:_MAX_ANTENNAS], 2048)[:, : each.samples.shape[1]] for each in bursts]
        self._fits = [self._fit(_preamble_of(*each)) for each in zip(bursts, self._samples, strict=True)]
        self._bursts, self._is_ofdm = bursts, link.family == "ofdm"

    def cause(self) -> str | None:
        """The impairment and its remedy, or None if nothing but noise is found."""
        return self._transmitters() or self._echoes() or self._pulses() or self._narrow_band()

    @property
    def snr_db(self) -> float:
        """The SNR at one antenna, with the echoes counted as signal."""
        error = np.clip(np.median([fit.echoed for fit in self._fits]), 1e-4, 0.99)
        return float(10 * np.log10(1 / error - 1))

    @property
    def too_weak(self) -> bool:
        """Whether the capacity estimated from the preambles is too low for the link's data rate."""
        link, capacities = self._link, []
        for fit in self._fits:
            loading = 1e-3 * len(fit.received) * np.eye(fit.received.shape[1])
            before, after = (np.linalg.slogdet(each.conj().T @ each + loading)[1] for each in (fit.received, fit.error))
            capacities.append(before - after)
        slots = link.waveform.burst_samples * link.symbol_rate / link.sample_rate
        load = np.log(2) * link.blocks * link.message_bits / slots * self._sequences.shape[1] / link.tx_antennas
        return bool(np.median(capacities) < _MARGIN * load + 0.1)

    def _fit(self, received: Complex) -> _Fit:
        padded = np.pad(self._sequences, ((_LATE, 0), (0, 0)))
        paths = np.hstack([padded[n : n + _FITTED] for n in range(_LATE + _EARLY + 1)])
        flat, error = _error(received, self._sequences[:_FITTED]), _error(received, paths)
        return _Fit(received, _power(flat), _power(error), error)

    def _echoes(self) -> str | None:
        flat, echoed = np.median([(fit.flat, fit.echoed) for fit in self._fits], axis=0)
        share = min((flat - echoed) / max(1 - echoed, 1e-3), 1) if flat > _ECHO_RATIO * echoed else 0.0
        if self._is_ofdm or (share < _MIN_ECHO and not self._has_late_echo()):
            return None
        return (
            "there seem to be echoes (multipath), or a filter that is too narrow, and this link needs a flat channel; "
            f"send with an OFDM link, such as {'ofdm-1x1' if self._link.tx_antennas == 1 else 'ofdm-2x2'}"
        )

    def _has_late_echo(self) -> bool:
        """An echo too late for the preamble's fit shows as an isolated peak in the data's autocorrelation."""
        correlation = abs(np.fft.ifft(self._spectra(_LONGEST_ECHO * 4)))[:, :_LONGEST_ECHO]
        correlation = np.mean(correlation / correlation[:, :1], axis=0)
        lag = 2 * _LATE + int(correlation[2 * _LATE :].argmax())
        return bool(correlation[lag] > max(_LATE_ECHO, 4 * np.median(correlation[_EARLY : lag - 3])))

    def _spectra(self, size: int) -> Real:
        """The power spectrum of the data of each burst and antenna, with a mean of 1."""
        rows = [row[LEAD + 2 * LENGTH :] for samples in self._samples for row in samples if row.any()]
        rows = rows or [np.zeros(size, np.complex64)]
        segments = [np.pad(row, (0, -len(row) % size)).reshape(-1, size) * np.hanning(size) for row in rows]
        spectra = np.array([np.mean(abs(np.fft.fft(each)) ** 2, axis=0) for each in segments]) + 1e-300
        return spectra / spectra.mean(axis=1, keepdims=True)

    def _transmitters(self) -> str | None:
        """Each receive antenna is fitted alone, since it too may have its own clock."""
        if self._link.tx_antennas not in range(2, SEQUENCES + 1):
            return None
        cure = "the transmit antennas must share one oscillator and start together"
        columns = [column[:, None] for fit in self._fits for column in fit.received.T][:_MAX_COLUMNS]
        fits, each = list(map(self._fit, columns)), [_transmitters(column, self._sequences) for column in columns]
        # An absent sequence still shows some power, since the fit takes the maximum over all delays and CFOs.
        powers = np.array([one.powers / one.powers.max() for one in each])
        chance = np.array([[_CHANCE * one.variance / _FITTED / one.powers.max()] for one in each])
        present = powers > np.maximum(_ABSENT, chance)
        whole = [n for n, there in enumerate(present) if there.all()]
        if len(whole) < len(each) / 4:
            alternating = np.ptp(powers.argmax(axis=1)[:: self._fits[0].received.shape[1]])  # at the first antenna
            if len(each) < 4 or np.median(chance) > 0.4 or not (alternating or present.mean(axis=0).min() < 0.25):
                return None
            return f"the transmitters' preambles are not heard together; one may be off, or late: {cure}"
        errors = np.array([(fits[n].flat, fits[n].echoed, each[n].variance) for n in whole])
        flat, echoed, own = np.mean(np.log(errors + _ROUNDING), axis=0)
        if _FITTED * (flat - own) * len(whole) < _SURE + 2 * self._link.tx_antennas * len(whole) or own > echoed + 0.15:
            return None
        delay = _steady_spread(np.array([each[n].delays for n in whole]))
        frequency = _steady_spread(np.array([each[n].frequencies for n in whole]))
        rate = self._link.sample_rate / 2
        apart = [f"{float(f'{frequency * rate:.2g}'):g} Hz"] * (frequency > _MIN_FREQUENCY)
        apart += [f"{1e6 * delay / rate:.2g} us"] * (delay > _MIN_DELAY and not self._is_ofdm)
        if apart and flat - own < 0.7 and (delay > _MIN_DELAY or frequency > 1 / LENGTH):  # it may be a sidelobe
            return f"the transmitters seem to differ in time or frequency; {cure}"
        return f"the transmitters seem to be {' and '.join(apart)} apart; {cure}" if apart else None

    def _pulses(self) -> str | None:
        shares = []
        for samples in self._samples:
            cells = samples[:, : samples.shape[1] // _CELL * _CELL].reshape(len(samples), -1, _CELL)
            power = np.mean(abs(cells) ** 2, axis=(0, 2), dtype=float)[4:-4]
            # Fading also has peaks, but no steep edges.
            loud = power > _PULSE_RATIO * np.percentile(power, 25)
            runs = np.cumsum(np.diff(loud, prepend=False) & loud) * loud  # numbered from 1
            steep = np.maximum(power[2:], power[:-2]) > _PULSE_RATIO * np.minimum(power[2:], power[:-2])
            edges = np.bincount(runs[1:-1], steep, runs.max() + 1) > 0
            shares.append(np.mean(edges[runs] & loud) if runs.max() > 1 and np.percentile(power, 25) > 0 else 0.0)
        if (share := np.median(shares)) < _MIN_PULSED:
            return None
        return (
            f"strong pulses cover {share:.0%} of the bursts, which looks like interference; try another frequency, "
            "more antennas or a sturdier modulation"
        )

    def _narrow_band(self) -> str | None:
        half = round(0.45 * _SPECTRUM * self._link.symbol_rate / self._link.sample_rate)
        centre = round(np.median([each.detection.frequency for each in self._bursts]) * _SPECTRUM)
        spectrum = self._spectra(_SPECTRUM).mean(axis=0).take(range(centre - half, centre + half + 1), mode="wrap")
        if spectrum.max() < _LINE_RATIO * (1 + self._is_ofdm) * np.median(spectrum):
            return None
        return "a narrower signal lies on top of the bursts, which looks like interference; try another frequency"


def _preamble_of(burst: RawBurst, samples: Complex) -> Complex:
    """(slots, rx) after the matched filter, from the antennas that are not silent."""
    detections, rows = burst.detections(), []
    for row, detection in zip(samples, detections, strict=False):
        if detection and row.any():
            first, fraction = int(detection.start) - HALF_SPAN, detection.start % 1
            taps = root_raised_cosine((np.arange(-HALF_SPAN, HALF_SPAN + 1) - fraction) / 2)
            span = row[first : first + 2 * _FITTED + 2 * HALF_SPAN]
            span = span * np.exp(-2j * np.pi * detection.frequency * np.arange(len(span)))
            rows.append(np.correlate(span, taps, "valid")[::2])
    received = np.transpose(rows or [np.ones(_FITTED, complex)])
    return received / np.sqrt(np.mean(abs(received) ** 2, axis=0) + 1e-300)


def _error(received: Complex, model: Complex) -> Complex:
    weights, _, rank, _ = np.linalg.lstsq(model, received, rcond=1e-5)
    return (received - model @ weights) * np.sqrt(len(received) / (len(received) - rank))


def _power(error: Complex) -> float:
    return max(float(np.mean(abs(error) ** 2)), 1e-4)


def _transmitters(received: Complex, sequences: Complex) -> _Transmitters:
    """Fit each sequence's delay and CFO in turn, after cancelling the others."""
    twice = np.arange(-2 * HALF_SPAN, 2 * HALF_SPAN + 1, 2)
    pulses = np.array([np.convolve(PULSE, root_raised_cosine(twice / 4 - delay % 1)) for delay in _DELAYS[:8]])
    slot, count = np.arange(_FITTED), sequences.shape[1]
    model, weights = np.zeros((_FITTED, count), complex), np.zeros((count, received.shape[1]), complex)
    delays, frequencies = np.zeros(count), np.zeros(count)
    for iteration in range(3 * count):
        t = iteration % count
        shaped = np.pad([np.convolve(sequences[:, t], pulse[::2]) for pulse in pulses], ((0, 0), (16, 16)))
        late = shaped[np.arange(len(_DELAYS))[:, None] % 8, 16 + HALF_SPAN + slot - (_DELAYS[:, None] // 1).astype(int)]
        late /= np.linalg.norm(late, axis=1, keepdims=True)
        left = (received - model @ weights + np.outer(model[:, t], weights[t])).T
        rough = (abs(np.fft.fft(late[::2, None].conj() * left, 256)) ** 2).sum(axis=1).max(axis=1)
        near = np.clip(2 * rough.argmax() + np.arange(-1, 2), 0, len(late) - 1)
        fine = (abs(np.fft.fft(late[near, None].conj() * left, _FREQUENCIES)) ** 2).sum(axis=1)
        row, place = np.unravel_index(fine.argmax(), fine.shape)
        before, at, after = fine[row].take([place - 1, place, place + 1], mode="wrap")
        peak = place + 0.5 * (after - before) / max(2 * at - before - after, 1e-300)
        delays[t], frequencies[t] = _DELAYS[near[row]], (peak / _FREQUENCIES + 0.5) % 1 - 0.5
        model[:, t] = late[near[row]] * np.exp(2j * np.pi * frequencies[t] * slot) * np.sqrt(_FITTED)
        weights = np.linalg.lstsq(model, received, rcond=1e-5)[0]
    powers = np.mean(abs(weights) ** 2, axis=1) + 1e-300
    return _Transmitters(delays, frequencies, powers, _power(_error(received, model)))


def _steady_spread(values: Real) -> float:
    """The largest difference between the columns of (bursts, transmitters) that holds from burst to burst."""
    differences = values[:, :, None] - values[:, None, :]
    usual = np.median(differences, axis=0)
    scatter = 1.5 * np.median(abs(differences - usual), axis=0)
    return float(np.max(usual * (usual > 2 * scatter)))
