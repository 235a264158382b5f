"""A second transmitter, written from docs/reference/air-format.md with nothing of the library but the QPP table."""

import hashlib
import zlib

import numpy as np
import pytest

from helpers import delivered
from rlchest import Frame, demodulate, load_link, modulate
from rlchest.coding.qpp import SIZES, qpp
from twins import crc16, shift_register

WORDS = ["2303312010323001", "2321132032323023", "2123330030301003", "2123112230303221"]
LEVELS = {"0": -1, "1": 1, "00": -3, "01": -1, "11": 1, "10": 3}


def shake(label, count):
    return np.frombuffer(hashlib.shake_128(label.encode()).digest(count), np.uint8)


def block_bits(message, size, room):
    word = np.array([*message, *crc16(message)])
    (x1, z1), (x2, z2) = shift_register(word), shift_register(word[qpp(size)])
    bits = x1[:size] + x1[size:] + z1[size:] + x2[size:] + z2[size:]
    parities = min(room - len(bits), 2 * size)
    bits += [(z1, z2)[j % 2][j * size // parities] for j in range(parities)]
    return np.resize(bits, room)[np.argsort(shake("rlchest bits", 8 * room).view(">u8"))]


def pulse(t, a=0.35):
    t = t + 1e-9
    return (np.sin(np.pi * t * (1 - a)) + 4 * a * t * np.cos(np.pi * t * (1 + a))) / (
        np.pi * t * (1 - (4 * a * t) ** 2)
    )


def burst(payload, tx, bits_a_symbol, rate, blocks, block_slots, pilot_slots=8):
    room = block_slots * tx * bits_a_symbol
    size = max(size for size in SIZES if size <= room * rate)
    length = blocks * (size - 16) // 8
    header = bytes([1, 1]) + (5).to_bytes(4, "big") + bytes(4) + bytes(5) + len(payload).to_bytes(3, "big")
    body = (header + payload).ljust(length - 4, b"\0")
    frame = np.frombuffer(body + zlib.crc32(body).to_bytes(4, "big"), np.uint8) ^ shake("rlchest scrambler", length)
    coded = np.concatenate([block_bits(row.tolist(), size, room) for row in np.unpackbits(frame).reshape(blocks, -1)])
    parts = np.array([LEVELS["".join(map(str, half))] for half in coded.reshape(-1, bits_a_symbol // 2)])
    data = (parts[::2] + 1j * parts[1::2]).reshape(-1, tx) / np.sqrt({2: 2, 4: 10}[bits_a_symbol])
    words = np.exp(0.5j * np.pi * (np.array([list(map(int, word)) for word in WORDS[:tx]]).T + 0.5))
    pilots = np.exp(-2j * np.pi * np.outer(range(pilot_slots), range(tx)) / pilot_slots)
    slots = np.vstack([*(sign * words for sign in (1, 1, 1, -1, 1, -1, -1, 1)), pilots, data])
    impulses = np.kron(slots.T, [1, 0])
    return np.array([np.convolve(row, pulse(np.arange(-12, 13) / 2)) for row in impulses])


@pytest.mark.parametrize(("tx", "modulation", "rate"), [(2, "qpsk", "1/2"), (4, "16qam", "1/3")])
def test_the_documented_format_is_the_one_that_is_sent_and_received(tx, modulation, rate):
    link = load_link(tx_antennas=tx, modulation=modulation, code_rate=rate, blocks=3, block_slots=128)
    theirs = burst(b"another transmitter", tx, {"qpsk": 2, "16qam": 4}[modulation], 1 / int(rate[-1]), 3, 128)
    frame = Frame(b"another transmitter", transfer=5, last=True)
    assert delivered(demodulate(link, theirs)) == [frame]
    ours = modulate(link, [frame])[:, : theirs.shape[1]]
    np.testing.assert_allclose(ours, theirs * link.waveform.gain / np.sqrt(2), atol=1e-5)
