"""How much of a packet is really there.

A header may claim more than was sent, a capture may end inside a packet, and a recorder may fill a gap with zeros.
"""

import math

import numpy as np

from rlchest.arrays import Complex, Mask
from rlchest.wifi.demodulation import LEAD, MAX_CLOCK_OFFSET, packet_dc, to_tones
from rlchest.wifi.first_pass.estimate import FirstPass
from rlchest.wifi.formats.layouts import plain_layout
from rlchest.wifi.formats.legacy import (
    FFT_SIZE,
    GUARD,
    LEGACY_PREAMBLE_SAMPLES,
    NUMEROLOGY,
    SYMBOL_SAMPLES,
    TRAINING_SAMPLES,
)
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.search.dc import variance

_MIN_GAP = 16  # consecutive zeros that are taken as missing; a coarse converter gives shorter runs by chance
_MAX_UNPROBED_SYMBOLS = 256  # a shorter packet costs little even if its header overstates the length
_PROBE_SYMBOLS, _PROBE_RATIO = 48, 0.75  # a probe's length, and its distance from the preamble over the last one's
# Of the pilots' phase steps. Noise exceeds it in one probe of 7000, and pilots at an SNR of 0 dB give 0.5.
_MIN_COHERENCE = 0.22
_PROBE_LAG = 2  # symbols after which the pilots of two streams differ only by a sign
_TIMING_STEP = 32  # samples between the timings that a probe tries, where clock drift makes the timing uncertain
_MIN_PILOT_GAIN = 0.3  # over the mean subcarrier; pilots in a deeper notch could vanish from a packet that decodes
_INTERFERED = 1.5  # power over the preamble's, at which a probe cannot tell whether the packet goes on
_MAX_SNR = 1e6


def missing_samples(samples: Complex) -> Mask:
    """Which of (antennas, n) lie in a run of zeros on every antenna: (n,)."""
    zero = ~samples.any(axis=0)
    edges = np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2)
    missing = np.zeros(len(zero), bool)
    for start, end in edges[edges[:, 1] - edges[:, 0] >= _MIN_GAP]:
        missing[start:end] = True
    return missing


def preamble_snr_db(samples: Complex, carrier_offset: float) -> float:
    """From the difference of the L-LTF's periods, in samples that start with the L-STF. NaN if some are missing."""
    training = samples[:, LEAD + GUARD // 2 : LEAD + TRAINING_SAMPLES - GUARD // 2].astype(complex)
    if missing_samples(training).any():
        return math.nan
    change = training[:, FFT_SIZE:] - training[:, :-FFT_SIZE] * np.exp(2j * np.pi * carrier_offset * FFT_SIZE)
    power = training.var(axis=1).mean()
    snr = power / max(change.var(axis=1).mean() / 2, power / _MAX_SNR) - 1
    return 10 * math.log10(max(snr, 1e-3))


def falls_silent(samples: Complex, snr_db: float) -> bool:
    """Whether these samples of a packet end near the noise level measured on its preamble."""
    snr, preamble = 10 ** (snr_db / 10), _power(samples[:, LEAD : LEAD + TRAINING_SAMPLES])
    return bool(_power(samples[:, -2 * SYMBOL_SAMPLES :]) < preamble * min(0.4, 0.02 + 1.5 / (1 + snr)))


def signal_length(samples: Complex, packet: Packet, carrier_offset: float, headers: FirstPass) -> int:
    """How many of these samples are worth decoding: all, unless the packet's pilots stop before they do.

    It probes from the end towards the preamble, so a packet that is whole costs one probe.
    """
    period, length = packet.symbol_samples, samples.shape[1]
    symbols = min((length - packet.preamble_samples) // period, packet.symbols)
    if symbols <= _MAX_UNPROBED_SYMBOLS or not _pilots_are_visible(headers):
        return length
    dc = packet_dc(samples[:, :LEGACY_PREAMBLE_SAMPLES], carrier_offset)
    preamble = _power(samples[:, LEAD : LEAD + TRAINING_SAMPLES])
    while symbols >= _PROBE_SYMBOLS:
        end = packet.preamble_samples + symbols * period
        if _has_pilots(samples, packet, symbols - _PROBE_SYMBOLS, carrier_offset, dc):
            break
        if _power(samples[:, end - _PROBE_SYMBOLS * period : end]) < _INTERFERED * preamble:
            length = end - 2 * SYMBOL_SAMPLES
        elif packet.aggregate:  # subframes may lie before, or under, the stronger signal
            break
        symbols = int(symbols * _PROBE_RATIO)
    return length


def _power(samples: Complex) -> float:
    return float(variance(np.ascontiguousarray(samples)))


def _pilots_are_visible(headers: FirstPass) -> bool:
    gains = np.sum(abs(headers.channel.astype(complex)) ** 2, axis=(1, 2))
    on_pilots = gains[NUMEROLOGY.pilot_places].mean()
    return bool(on_pilots * max(headers.snr / 3, 1) > _MIN_PILOT_GAIN * gains.mean())


def _has_pilots(samples: Complex, packet: Packet, first: int, carrier_offset: float, dc: Complex) -> bool:
    """Whether the pilots of a probe's symbols, from data symbol ``first`` on, follow the packet's own sequence."""
    period, numerology = packet.symbol_samples, packet.rate.numerology
    sent = packet.rate.format.pilots(packet.space_time_streams, first + np.arange(_PROBE_SYMBOLS))
    signs = np.sum(sent[_PROBE_LAG:] * sent[:-_PROBE_LAG], axis=2)
    starts = packet.guard + period * np.arange(_PROBE_SYMBOLS)
    starts.flags.writeable = False  # as in every layout, so that the same kernel serves
    layout, start = plain_layout(packet)[0]._replace(starts=starts), packet.preamble_samples + first * period - LEAD
    reach = int(start * MAX_CLOCK_OFFSET / _TIMING_STEP)
    for step in sorted(range(-reach, reach + 1), key=abs):
        window = samples[:, start + step * _TIMING_STEP :][:, : LEAD + _PROBE_SYMBOLS * period]
        pilots = to_tones(window, layout, packet.guard / 2, carrier_offset, dc)[..., numerology.pilot_places]
        steps = signs * np.sum(pilots[:, _PROBE_LAG:] * pilots[:, :-_PROBE_LAG].astype(complex).conj(), axis=0)
        if abs(np.mean(steps / np.maximum(abs(steps), 1e-300))) > _MIN_COHERENCE:
            return True
    return False
