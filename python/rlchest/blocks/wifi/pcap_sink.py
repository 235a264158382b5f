"""The pcap sink."""

import sys
import time
from pathlib import Path
from typing import Any, BinaryIO

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.messages import Fields, payload_of
from rlchest.blocks.base.relay import Relay
from rlchest.blocks.wifi.messages import ENCODINGS
from rlchest.recordings.atomic import OutputFiles, is_stream
from rlchest.wifi import pcap
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.formats.table import parse_rate
from rlchest.wifi.mac import append_fcs

_YEAR_2000 = 946_684_800  # a radio's clock that reads later than this has been set to the date


class pcap_sink(Relay):
    """Writes the 802.11 frames on ``pdus``, from `wifi_receiver` or gr-ieee802-11, with radiotap headers and FCS.

    A file grows as ``NAME.partial.pcap`` from the first frame on, and takes its name when the flowgraph ends. After a
    stop or a fault it does so only if that replaces no older file. A FIFO gets each frame at once.
    """

    @explains_wrong_types
    def __init__(self, path: str | Path) -> None:
        self._path, self._is_open = str(path), False
        self._output: OutputFiles | None = None
        self._epoch: float | None = None  # the date at the PDUs' time 0
        self.frames = 0
        if is_stream(path):
            self._open().flush()  # Wireshark waits for the header
        else:
            OutputFiles(path).discard()  # refuses now what could not be written later
        super().__init__("pcap sink", [], listens=["pdus"])

    def hear(self, message: Any) -> None:
        record, file = self._record(payload_of(message), Fields.of_pdu(message, "'pdus'")), self._open()
        file.write(record)
        file.flush()
        self.frames += 1

    def finish(self, ended: bool) -> None:
        """A lock looks like a stop, so a file that has gone beside an older one may still replace it later."""
        if not self._output or (is_stream(self._path) and not (ended or self.faults.error)):
            return
        was_open, self._is_open = self._is_open, False
        if not (self.frames or is_stream(self._path)):
            self._output.discard()
            self._output = None
            return
        self._output.keep(whole=ended)
        if was_open and self._output.displaced:
            place = f"{self._path} is left as it was, and the frames so far are in {self._output.paths[0]}"
            print(f"{self.faults.name}: {place}", file=sys.stderr)

    def _open(self) -> BinaryIO:
        if self._output is None:
            self._output = OutputFiles(self._path, visible=True)
            self._output.files[0].write(pcap.FILE_HEADER)
        elif not self._is_open:  # the flowgraph goes on after a stop or a lock
            self._output.reopen()
        self._is_open = True
        return self._output.files[0]

    def _record(self, frame: bytes, entries: Fields) -> bytes:
        seconds = entries.value("time", float, time.monotonic())
        if self._epoch is None:
            self._epoch = 0.0 if seconds > _YEAR_2000 else time.time() - seconds
        return pcap.record(
            frame if entries.value("crc_included", bool, False) else append_fcs(frame),
            _header(entries),
            seconds,
            epoch=self._epoch,
            bandwidth=entries.value("bandwidth", float, 20e6),
            frequency=entries.value("nominal frequency", float, 0.0),
            signal_db=entries.value("signal_db", float) if "signal_db" in entries else None,
            reference=entries.value("number", int, 0),
            last=entries.value("last_subframe", bool) if "last_subframe" in entries else None,
        )


def _header(entries: Fields) -> Packet | None:
    """As much of it as radiotap needs, which is not the length."""
    if "rate" in entries:
        flags = (entries.value(name, bool, False) for name in ("short_guard", "aggregate"))
        return Packet(parse_rate(entries["rate"]), 1, *flags)
    encoding = entries.value("encoding", int, -1)
    return Packet(ENCODINGS[encoding], 1) if 0 <= encoding < len(ENCODINGS) else None
