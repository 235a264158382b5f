"""Packets that arrive whole or not at all. On the air each is a transfer of its own, like a small file."""

from rlchest.errors import InputError
from rlchest.transfer.framing import Frame, Splitter

LARGEST_PACKET = 1 << 24  # bytes; it bounds what a receiver holds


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
