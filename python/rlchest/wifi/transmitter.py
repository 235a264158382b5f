"""From bytes to the samples of a packet (clauses 17 and 19), at a sample rate equal to the bandwidth."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.wifi import mac
from rlchest.wifi.formats.layouts import data_layout
from rlchest.wifi.formats.numerology import Field
from rlchest.wifi.formats.packet import Packet, Rate
from rlchest.wifi.formats.table import parse_rate
from rlchest.wifi.payload import encode_payload

EXAMPLE_SEED = 0b1011101  # that of the standard's worked example (Annex I)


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
    samples, at = np.zeros((packet.space_time_streams, packet.samples + 1), np.complex64), 0
    for field in map(_waveform, packet.rate.format.fields(packet, data_grid(packet, psdu, seed))):
        samples[:, at : at + field.shape[1]] += field
        at += field.shape[1] - 1
    return samples


def _waveform(field: Field) -> Complex:
    """(antennas, symbols * period + 1), with the first and the last sample halved (17.3.2.5)."""
    grid, numerology, shifts, guard, period = field
    size = numerology.fft_size
    spectrum = np.zeros((len(shifts), len(grid), size), np.complex64)
    spectrum[..., numerology.tones] = (grid * numerology.shift_response(shifts)).transpose(2, 0, 1)
    symbols = np.fft.ifft(spectrum) * (size / np.sqrt(numerology.used_tones * len(shifts)))
    samples = np.zeros((len(shifts), len(grid) * period + 1), np.complex64)
    samples[:, :-1] = symbols[..., (np.arange(period) - guard) % size].reshape(len(shifts), -1)
    samples[:, period::period] += symbols[..., (period - guard) % size]
    samples[:, ::period] /= 2
    return samples
