"""Between bytes and a frame's bits: header, CRC-32 and scrambler; and from frames to whole packets.

The format is in docs/reference/air-format.md.
"""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rlchest.arrays import Bits
from rlchest.coding.sequences import random_bytes
from rlchest.errors import InputError
from rlchest.links.link import Link

FORMAT_VERSION = 1
_HEADER = {
    "version": 1,
    "last": 1,
    "transfer": 4,
    "sequence": 4,
    "offset": 5,
    "length": 3,
}  # bytes, big-endian
_HEADER_BYTES, _CRC_BYTES = sum(_HEADER.values()), 4
LARGEST_PACKET = 1 << 24  # bytes; it bounds what a receiver holds


class Frame(NamedTuple):
    """The bytes that one burst carries, and their place."""

    payload: bytes
    transfer: int = 0  # names the file or stream, so that two are never mixed
    sequence: int = 0  # counts the transfer's frames from 0
    offset: int = 0  # of the payload's first byte in the transfer
    last: bool = False  # marks the end of the file


class Framer:
    def __init__(self, link: Link) -> None:
        self._shape = link.blocks, link.message_bits
        self._size = link.blocks * link.message_bits // 8
        self.capacity = self._size - _HEADER_BYTES - _CRC_BYTES  # payload bytes a frame
        if self.capacity < 1:
            raise InputError(
                f"a frame of {self._size} bytes has no room after its header and CRC; use more or longer blocks"
            )
        self._scrambler = random_bytes("rlchest scrambler", self._size)

    def pack(self, frames: Sequence[Frame]) -> Bits:
        """Shape: (frames, blocks, message bits)."""
        packed = np.frombuffer(b"".join(map(self._pack, frames)), np.uint8).reshape(-1, self._size)
        bits = np.unpackbits(packed ^ self._scrambler, axis=1, count=self._shape[0] * self._shape[1])
        return bits.reshape(-1, *self._shape)

    def unpack(self, bits: Bits) -> Frame | None:
        """The frame in (blocks, message bits), if its CRC-32 passes and it is of this format."""
        raw = (np.packbits(bits)[: self._size] ^ self._scrambler).tobytes()
        if zlib.crc32(raw[:-_CRC_BYTES]) != int.from_bytes(raw[-_CRC_BYTES:], "big"):
            return None
        fields, start = {}, 0
        for name, width in _HEADER.items():
            fields[name], start = int.from_bytes(raw[start : start + width], "big"), start + width
        if fields["version"] != FORMAT_VERSION or fields["length"] > self.capacity:
            return None
        payload = raw[start : start + fields["length"]]
        return Frame(payload, fields["transfer"], fields["sequence"], fields["offset"], bool(fields["last"] & 1))

    def _pack(self, frame: Frame) -> bytes:
        if len(frame.payload) > self.capacity:
            raise InputError(f"{len(frame.payload)} bytes do not fit a frame of {self.capacity}; split them")
        fields = {**frame._asdict(), "version": FORMAT_VERSION, "length": len(frame.payload)}
        for name, width in _HEADER.items():
            if not 0 <= fields[name] < 256**width:
                raise InputError(f"a frame's {name} must be from 0 to {256**width - 1}, not {fields[name]}")
        header = b"".join(int(fields[name]).to_bytes(width, "big") for name, width in _HEADER.items())
        body = header + frame.payload.ljust(self.capacity, b"\0")
        return body + zlib.crc32(body).to_bytes(_CRC_BYTES, "big")


class Splitter:
    """Cuts one transfer's bytes into numbered frames."""

    def __init__(self, capacity: int, transfer: int) -> None:
        self._capacity, self._pending = capacity, b""
        self._next = Frame(b"", transfer)

    def push(self, data: bytes) -> list[Frame]:
        """The frames that are full. The latest bytes wait, since they may turn out to be the last."""
        data = self._pending + data
        full = max(len(data) - 1, 0) // self._capacity * self._capacity
        self._pending = data[full:]
        return [self._frame(data[start : start + self._capacity]) for start in range(0, full, self._capacity)]

    def flush(self, *, last: bool = False) -> Frame:
        """A frame of the pending bytes."""
        pending, self._pending = self._pending, b""
        return self._frame(pending)._replace(last=last)

    def _frame(self, payload: bytes) -> Frame:
        frame = self._next._replace(payload=payload)
        # An endless stream wraps round.
        sequence = (frame.sequence + 1) % 256 ** _HEADER["sequence"]
        offset = (frame.offset + len(payload)) % 256 ** _HEADER["offset"]
        self._next = frame._replace(sequence=sequence, offset=offset)
        return frame


def packet_frames(packet: bytes, capacity: int, transfer: int) -> list[Frame]:
    if len(packet) > LARGEST_PACKET:
        raise InputError(f"a packet of {len(packet)} bytes is over the limit of {LARGEST_PACKET}; send a byte stream")
    splitter = Splitter(capacity, transfer)
    return [*splitter.push(packet), splitter.flush(last=True)]


class Reassembler:
    """Joins the frames of one packet at a time. A packet with a frame missing or out of order is dropped."""

    def __init__(self) -> None:
        self._transfer: int | None = None
        self._bytes = bytearray()

    def add(self, frame: Frame) -> Frame | None:
        """The packet that this frame completes, as if one frame had carried it."""
        if frame.offset == 0:
            self._transfer, self._bytes = frame.transfer, bytearray()
        follows = (frame.transfer, frame.offset) == (self._transfer, len(self._bytes))
        if not follows or frame.offset + len(frame.payload) > LARGEST_PACKET:
            self._transfer = None
            return None
        self._bytes += frame.payload
        if not frame.last:
            return None
        self._transfer = None
        return Frame(bytes(self._bytes), frame.transfer, last=True)
