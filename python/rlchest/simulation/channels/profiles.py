"""Frequency-selective fading: 3GPP's delay profiles, those between vehicles, and a room with a walker."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError, plain
from rlchest.simulation.channels.fading import SINUSOIDS, Fading, Process, Shape, parse_fading, sum_rays
from rlchest.simulation.channels.walker import WALKER_FORM, Walker

# Each path's delay in ns and power in dB, and the Doppler shift in Hz if none is given (3GPP TS 36.104, annex B.2).
_PROFILES = {
    "epa": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8), 5),
    "eva": ((0, 30, 150, 310, 370, 710, 1090, 1730, 2510), (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9), 70),
    "etu": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7), 300),
}
# Each path's delay in ns, power in dB, and largest Doppler shift in Hz. IEEE 802.11 and ETSI ITS-G5 test
# 802.11p radios with these.
_ROADS = {
    "rural-los": ((0, 83, 183), (0, -14, -17), (0, 492, -295)),
    "urban-los": ((0, 117, 183, 333), (0, -8, -10, -15), (0, 236, -157, 492)),
    "urban-nlos": ((0, 267, 400, 533), (0, -3, -5, -10), (0, 295, -98, 591)),
    "highway-los": ((0, 100, 167, 500), (0, -10, -15, -20), (0, 689, -492, 886)),
    "highway-nlos": ((0, 200, 433, 700), (0, -2, -5, -7), (0, 689, -492, 886)),
}
VEHICULAR_PROFILES = tuple(_ROADS)
PROFILE_FORMS = f"{'|'.join(_PROFILES)}[:DOPPLER_HZ], {', '.join(_ROADS)}, {WALKER_FORM}"
_MAX_DOPPLER = 5000.0


class Multipath(NamedTuple):
    """Independent Rayleigh paths, each with Jakes's spectrum, of unit total power."""

    delays: Real  # in seconds
    powers: Real
    doppler: float  # the largest shift, in Hz

    def start(self, rng: np.random.Generator, shape: Shape, step: float) -> Process:
        """The paths' gains (times, *shape, paths), at times counted in ``step`` seconds."""
        process = Fading("jakes", self.doppler * step).start(rng, (*shape, len(self.delays)))
        return lambda times: process(times) * np.sqrt(self.powers, dtype=np.float32)


class Road(NamedTuple):
    """Paths between two vehicles, of unit total power. Every pair of antennas has a draw of its own.

    The first is steady, with a random phase. The others are Rayleigh with half of Jakes's spectrum: their rays all
    come from ahead, or all from behind.
    """

    delays: Real  # in seconds
    powers: Real
    shifts: Real  # each path's largest, in Hz

    @property
    def doppler(self) -> float:
        return float(abs(self.shifts).max())

    def start(self, rng: np.random.Generator, shape: Shape, step: float) -> Process:
        """As `Multipath.start`."""
        paths = (*shape, len(self.delays))
        angles = np.pi / 2 * (np.arange(SINUSOIDS) + rng.random((*paths, SINUSOIDS))) / SINUSOIDS
        shifts = (self.shifts[:, None] * np.cos(angles) * step).reshape(-1, SINUSOIDS)
        phases, steady = rng.random(shifts.shape), np.exp(2j * np.pi * rng.random(shape))

        def gains(times: Real) -> Complex:
            rays = sum_rays(shifts, phases, 1.0, np.asarray(times, float)).reshape(-1, *paths)
            rays[..., 0] = steady
            return rays * np.sqrt(self.powers, dtype=np.float32)

        return gains


def parse_multipath(text: str) -> Multipath | Road | Walker | None:
    """One of `PROFILE_FORMS`. None for any other kind of fading."""
    name, colon, given = (part.strip() for part in text.lower().partition(":"))
    if name == "walker":
        return Walker.parse(text)
    for road, (delays, levels, shifts) in _ROADS.items():
        if plain(name) == plain(road):
            if colon:
                raise InputError(f"{road} has its own Doppler shifts and takes no number; write just {road}")
            return Road(*_paths(delays, levels), np.array(shifts, float))
    if name not in _PROFILES:
        return None
    usual = _PROFILES[name][2]
    try:
        doppler = float(given if colon else usual)
    except ValueError:
        doppler = math.nan
    if not 0 <= doppler <= _MAX_DOPPLER:
        raise InputError(f"cannot use fading {text!r}; write {name}:DOPPLER_HZ, from 0 to {_MAX_DOPPLER:g}")
    return Multipath(*_paths(*_PROFILES[name][:2]), doppler)


def _paths(delays: Sequence[float], levels: Sequence[float]) -> tuple[Real, Real]:
    powers = 10 ** (np.array(levels) / 10)
    return 1e-9 * np.array(delays), powers / powers.sum()


class GridAxes(NamedTuple):
    symbols: Real  # each OFDM symbol's time, in periods
    period: float  # in seconds
    frequencies: Real  # in Hz
    slots: int  # in a period; the flat kinds of fading count time in those


def on_grid(fading: str, rng: np.random.Generator, frames: int, rx: int, tx: int, axes: GridAxes) -> Complex:
    """A channel of any kind, constant within an OFDM symbol: (frames, symbols, subcarriers, rx, tx)."""
    symbols, period, frequencies, slots = axes
    if profile := parse_multipath(fading):
        gains = profile.start(rng, (frames, rx, tx), period)(symbols).swapaxes(0, 1)
        phasors = np.exp(-2j * np.pi * np.outer(frequencies, profile.delays)).astype(np.complex64)
        channel = phasors @ gains.reshape(frames, len(symbols), -1, phasors.shape[1]).swapaxes(2, 3)
        return channel.reshape(frames, len(symbols), len(frequencies), rx, tx)
    model = parse_fading(fading)
    flat = model.start(rng, (frames, model.receive_antennas(rx), tx))(np.rint(symbols * slots))
    return np.repeat(flat.swapaxes(0, 1)[:, :, None], len(frequencies), axis=2)
