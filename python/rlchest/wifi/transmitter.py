"""From bytes to the samples of a packet, at one sample a chip."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from rlchest.arrays import Complex, Index
from rlchest.errors import InputError
from rlchest.wifi import mac
from rlchest.wifi.fields import (
    HT_CYCLIC_SHIFTS,
    LEGACY_CYCLIC_SHIFTS,
    LEGACY_TONES,
    LONG_TRAINING_GUARD,
    SHORT_TRAINING,
    cyclic_shift_response,
    data_layout,
    legacy_layout,
)
from rlchest.wifi.payload import encode_payload
from rlchest.wifi.rates import FFT_SIZE, GUARD, SYMBOL_SAMPLES, TRAINING_SAMPLES, Packet, Rate, parse_rate

EXAMPLE_SEED = 0b1011101  # that of the standard's worked example


def transmit(
    payload: bytes | Sequence[bytes], rate: Rate | str | int, *, short_guard: bool = False, seed: int = EXAMPLE_SEED
) -> Complex:
    """The packet for a PSDU, or for a list of MPDUs as an aggregate. No FCS is added: see `mac.append_fcs`.

    Returns (antennas, n), as `modulate` does.
    """
    if isinstance(payload, (bytes, bytearray, memoryview)):
        psdu, aggregate = bytes(payload), False
    elif isinstance(payload, Sequence) and all(isinstance(mpdu, bytes | bytearray) for mpdu in payload):
        psdu, aggregate = mac.aggregate(cast(Sequence[bytes], payload)), True
    else:
        raise InputError(f"cannot send a {type(payload).__name__}; give bytes, or a list of bytes for an aggregate")
    return modulate(Packet(parse_rate(rate), len(psdu), short_guard, aggregate), psdu, seed)


def data_grid(packet: Packet, psdu: bytes, seed: int = EXAMPLE_SEED) -> Complex:
    """Everything sent on `data_layout`, pilots and data: (symbols, subcarriers, streams)."""
    layout = data_layout(packet)
    points = packet.rate.constellation.map(encode_payload(packet, psdu, seed))
    grid = layout.pilots.copy()
    grid[layout.data] = points.reshape(-1, packet.rate.streams)
    return grid


def modulate(packet: Packet, psdu: bytes, seed: int = EXAMPLE_SEED) -> Complex:
    """An antenna for each stream, with unit mean power over all: (antennas, packet.samples + 1).

    As in the standard's example, each symbol runs on for one sample, which is averaged with the next one's first.
    """
    streams, grid = packet.rate.streams, data_grid(packet, psdu, seed)
    legacy = legacy_layout(packet).pilots if packet.rate.ht else grid
    short, shifts = SHORT_TRAINING[None, :, None], LEGACY_CYCLIC_SHIFTS[:streams]
    fields = [
        _symbols(short, LEGACY_TONES, shifts, 0, TRAINING_SAMPLES),
        _symbols(legacy[:1], LEGACY_TONES, shifts, LONG_TRAINING_GUARD, TRAINING_SAMPLES),
        _symbols(legacy[2:], LEGACY_TONES, shifts, GUARD, SYMBOL_SAMPLES),
    ]
    if packet.rate.ht:
        tones, shifts = data_layout(packet).tones, HT_CYCLIC_SHIFTS[:streams]
        fields += [
            _symbols(short, LEGACY_TONES, shifts, GUARD, SYMBOL_SAMPLES),
            _symbols(grid[:streams], tones, shifts, GUARD, SYMBOL_SAMPLES),
            _symbols(grid[streams:], tones, shifts, packet.guard, FFT_SIZE + packet.guard),
        ]
    samples, at = np.zeros((streams, packet.samples + 1), np.complex64), 0
    for field in fields:
        samples[:, at : at + field.shape[1]] += field
        at += field.shape[1] - 1
    return samples


def _symbols(grid: Complex, tones: Index, shifts: tuple[int, ...], guard: int, length: int) -> Complex:
    """(symbols, subcarriers, 1 or antennas) -> (antennas, symbols * length + 1), with the ends halved."""
    spectrum = np.zeros((len(shifts), len(grid), FFT_SIZE), np.complex64)
    spectrum[..., tones] = (grid * cyclic_shift_response(tones, shifts)).transpose(2, 0, 1)
    periods = np.fft.ifft(spectrum) * (FFT_SIZE / np.sqrt((len(tones) - 1) * len(shifts)))
    samples = np.zeros((len(shifts), len(grid) * length + 1), np.complex64)
    samples[:, :-1] = periods[..., (np.arange(length) - guard) % FFT_SIZE].reshape(len(shifts), -1)
    samples[:, length::length] += periods[..., (length - guard) % FFT_SIZE]
    samples[:, ::length] /= 2
    return samples
