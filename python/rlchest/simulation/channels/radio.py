"""The channel and the radio impairments between a transmitter's samples and a receiver's."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.links.link import Link
from rlchest.links.settings import checked, setting
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.channels.propagation import propagation
from rlchest.simulation.channels.pulses import PULSE_HELP, Pulses, PulseTrain
from rlchest.waveform.dsp.resample import Resampler

_OFF = -math.inf
_MAX_GAP = 1 << 38  # samples, nearly four hours at 20 MS/s. A longer gap counts as this, to keep the times precise.


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """Levels in dB are relative to the mean signal at one receive antenna. Antennas count from 0."""

    snr: float = setting(math.inf, "in dB, by the link's own definition", within=(-100, math.inf))
    fading: str = setting("static", "how the channel is drawn and how it changes")
    cfo: float = setting(0.0, "carrier frequency offset, in Hz", within=(-1e10, 1e10))
    clock_ppm: float = setting(0.0, "how fast the receiver's clock runs, in parts a million", within=(-1e4, 1e4))
    phase_noise: float = setting(0.0, "the oscillators' joint linewidth, in Hz", within=(0, 1e9))
    delay: float = setting(0.0, "samples by which the signal is late", within=(0, 1e6))
    skew: float = setting(0.0, "symbols by which the last receive antenna lags the first", within=(0, 8))
    tx_skew: float = setting(0.0, "symbols by which the last transmit antenna lags the first", within=(0, 8))
    evm: float = setting(_OFF, "the transmitter's error vector magnitude, in dB", within=(_OFF, 20))
    tone: float = setting(_OFF, "the level of an interfering tone, in dB", within=(_OFF, 80))
    tone_frequency: float = setting(1e5, "that tone's frequency, in Hz", within=(-1e10, 1e10))
    dead_antenna: int = setting(-1, "a receive antenna that gets noise alone", within=(-1, 255))
    noisy_antenna: int = setting(-1, "a receive antenna with 20 dB more noise", within=(-1, 255))
    iq_gain: float = setting(0.0, "the gain of Q over I, in dB", within=(-20, 20))
    iq_phase: float = setting(0.0, "the phase error between I and Q, in degrees", within=(-45, 45))
    dc: float = setting(_OFF, "the level of the DC offset, in dB", within=(_OFF, 80))
    gain: float = setting(1.0, "a factor on all of it", within=(1e-9, 1e9))
    bits: int = setting(0, "round to this many bits over +-1, clipping there", within=(0, 24))
    pulses: str = setting("", PULSE_HELP)
    seed: int = setting(0, "for everything random", within=(0, 2**32 - 1))

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, checked(field, getattr(self, field.name)))
        Pulses.parse(self.pulses)


class _Gaps:
    """Passes a stream through ``process``, and calls ``skip`` with the length of each gap as it is reached."""

    def __init__(self, process: Callable[[Complex], Complex], skip: Callable[[int], None]) -> None:
        self._process, self._skip, self._position = process, skip, 0
        self.ahead = deque[tuple[int, int]]()  # the sample after each gap, and the gap's length

    def push(self, samples: Complex) -> Complex:
        parts, first = [], self._position
        end = first + samples.shape[1]
        while self.ahead and self.ahead[0][0] < end:
            sample, length = self.ahead.popleft()
            if sample > self._position:
                parts.append(self._process(samples[:, self._position - first : sample - first].copy()))
                self._position = sample
            self._skip(length)
        rest = samples[:, self._position - first :]
        self._position = end
        return np.hstack([*parts, self._process(rest.copy())]) if parts else self._process(samples)


class RadioChannel:
    """Takes a transmitter's (tx, n) samples, at the level that it makes them, and gives a receiver's (rx, m).

    The result does not depend on how the samples are pushed. ``snr`` and ``cfo`` may be changed between pushes.
    """

    def __init__(
        self,
        link: Link,
        impairments: Impairments,
        sample_rate: float | None = None,
        output_rate: float | None = None,
    ) -> None:
        self._link, self._given = link, impairments
        self.snr, self.cfo = impairments.snr, impairments.cfo
        tx = link.tx_antennas
        sample_rate = sample_rate or link.sample_rate
        self.output_rate = output_rate or sample_rate
        for rate in (sample_rate, self.output_rate):
            link.check_sample_rate(rate)
        seeds = np.random.SeedSequence(impairments.seed).spawn(6)
        fading_rng, self._evm_rng, self._phase_rng, self._noise_rng, fixed, pulse_rng = map(
            np.random.default_rng, seeds
        )
        self._propagate = propagation(link, impairments.fading, fading_rng, sample_rate)
        self.antennas = rx = self._propagate.antennas
        if max(impairments.dead_antenna, impairments.noisy_antenna) >= rx:
            raise InputError(f"there are {rx} receive antennas; name one from 0 to {rx - 1}")

        samples_a_symbol = sample_rate / link.symbol_rate
        step = sample_rate / self.output_rate / (1 + 1e-6 * impairments.clock_ppm)
        self.stretch = 1 / step  # output samples for each input sample
        self._tx_skew = _resampler(1, np.linspace(0, impairments.tx_skew * samples_a_symbol, tx))
        self._clock = _resampler(step, impairments.delay + np.linspace(0, impairments.skew * samples_a_symbol, rx))
        self._level = link.signal_level
        self._tone_gains, self._dc = np.exp(2j * np.pi * fixed.random((2, rx, 1)))
        pulses = Pulses.parse(impairments.pulses)
        self._pulses = pulses and PulseTrain(pulses, rx, self.output_rate / link.symbol_rate, pulse_rng)
        self._phase = 0.0
        self._made = 0
        self._air = _Gaps(self._propagate.push, self._propagate.skip)
        self._receiver = _Gaps(self._receive, self._run_oscillators)

    def add_gaps(self, gaps: Iterable[tuple[int, int]]) -> None:
        """Say where the input lacks samples: the index after each gap and its length, in order and in advance.

        The fading and the oscillators move on through a gap. The output lacks it too.
        """
        for sample, length in gaps:
            self._air.ahead.append((sample, min(length, _MAX_GAP)))
            self._receiver.ahead.append((self.output_index(sample), round(min(length, _MAX_GAP) * self.stretch)))

    def output_index(self, sample: int) -> int:
        """Where an input sample is in the output."""
        return int((sample + self._given.delay) * self.stretch)

    def push(self, samples: Complex) -> Complex:
        samples = np.asarray(samples, np.complex64)
        if self._given.evm > _OFF:  # the error grows with the signal, as an amplifier's does
            error = complex_normal(self._evm_rng, samples.shape[::-1]).T
            oversampling = self.output_rate / self.stretch / self._link.symbol_rate
            samples = samples * (1 + error * np.float32(_amplitude(self._given.evm) * oversampling**0.5))
        samples = self._air.push(self._tx_skew.push(samples) if self._tx_skew else samples)
        return self._receiver.push(self._clock.push(samples) if self._clock else samples)

    def finish(self) -> Complex:
        """The samples that the filters still hold."""
        held = self._tx_skew.finish() if self._tx_skew else np.zeros((self._link.tx_antennas, 0), np.complex64)
        held = self._air.push(held)
        return self._receiver.push(np.hstack([self._clock.push(held), self._clock.finish()]) if self._clock else held)

    def _run_oscillators(self, count: int) -> None:
        seconds = count / self.output_rate
        walk = self._phase_rng.standard_normal() * math.sqrt(2 * np.pi * self._given.phase_noise * seconds)
        self._phase += walk + 2 * np.pi * (self.cfo * seconds % 1)
        self._made += count

    def _receive(self, samples: Complex) -> Complex:
        given, count = self._given, samples.shape[1]
        if given.dead_antenna >= 0:
            samples[given.dead_antenna] = 0
        if self.cfo or given.phase_noise:
            walk = self._phase_rng.standard_normal(count) * math.sqrt(2 * np.pi * given.phase_noise / self.output_rate)
            phase = np.cumsum(np.r_[self._phase, walk + 2 * np.pi * self.cfo / self.output_rate])
            samples *= np.exp(1j * phase[:-1]).astype(np.complex64)
            self._phase = phase[-1]
        if given.tone > _OFF:
            cycles = (self._made + np.arange(count)) * (given.tone_frequency / self.output_rate)
            samples += self._level * _amplitude(given.tone) * self._tone_gains * np.exp(2j * np.pi * cycles)
        if self._pulses:
            samples += np.float32(self._level) * self._pulses.take(count)
        if self.snr < math.inf:
            samples += complex_normal(self._noise_rng, (count, self.antennas)).T * self._noise_deviation()
        self._made += count
        return self._digitise(samples)

    def _noise_deviation(self) -> Complex:
        variance = self._link.sample_noise_var(self.snr) * self.output_rate / self._link.sample_rate
        louder = np.where(np.arange(self.antennas) == self._given.noisy_antenna, 10, 1)
        return (math.sqrt(variance) * louder[:, None]).astype(np.float32)

    def _digitise(self, samples: Complex) -> Complex:
        given = self._given
        if given.iq_gain or given.iq_phase:
            skewed = samples * np.exp(1j * math.radians(given.iq_phase))
            samples.imag = _amplitude(given.iq_gain) * skewed.imag
        if given.dc > _OFF:
            samples += self._level * _amplitude(given.dc) * self._dc
        samples *= np.float32(given.gain)
        if given.bits:
            parts, steps = samples.view(np.float32), 2 ** (given.bits - 1)
            parts[:] = np.clip(np.rint(parts * steps), -steps, steps - 1) / steps
        return samples


def _amplitude(decibels: float) -> float:
    return float(10 ** (decibels / 20))


def _resampler(step: float, delays: Complex) -> Resampler | None:
    return Resampler(step, delays) if step != 1 or delays.any() else None
