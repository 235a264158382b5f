"""The pcap sink."""

import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

from rlchest.blocks.messages import Fields, payload_of
from rlchest.blocks.relay import Relay
from rlchest.blocks.wifi_messages import ENCODINGS
from rlchest.recordings.atomic import is_stream, mark_partial, writing
from rlchest.wifi import pcap
from rlchest.wifi.mac import append_fcs
from rlchest.wifi.rates import Packet, parse_rate

_YEAR_2000 = 946_684_800  # a radio's clock that reads later than this has been set to the date


class pcap_sink(Relay):
    """Writes the 802.11 frames on ``pdus``, from `wifi_receiver` or gr-ieee802-11, with radiotap headers and FCS.

    A file appears when the flowgraph ends or is stopped, if a frame has come. After a stop or a fault it goes
    beside an older file, as ``NAME.partial.pcap``. A FIFO gets each frame at once.
    """

    def __init__(self, path: str | Path) -> None:
        self._path, self._files = str(path), ExitStack()
        self._file: BinaryIO | None = None
        self._epoch: float | None = None  # the date at the PDUs' time 0
        self.frames = 0
        if is_stream(path):
            self._open().flush()  # Wireshark waits for the header
        else:
            with writing(path) as trial:  # refuses now what could not be written later
                trial.path = None
        super().__init__("pcap sink", [], listens=["pdus"])

    def hear(self, message: Any) -> None:
        record, file = self._record(payload_of(message), Fields.of_pdu(message, "'pdus'")), self._file or self._open()
        file.write(record)
        file.flush()
        self.frames += 1

    def finish(self, ended: bool) -> None:
        if self._file and (ended or self.faults.error or not is_stream(self._path)):
            if not ended and self._output and mark_partial([self._output]):
                older, self._path = self._path, str(self._output.path)
                print(
                    f"{self.faults.name}: {older} is left as it was, and the frames are in {self._path}",
                    file=sys.stderr,
                )
            self._file = None
            self._files.close()

    def _open(self) -> BinaryIO:
        if self.frames:  # the flowgraph goes on after a stop or a lock
            self._output, self._file = None, self._files.enter_context(open(self._path, "ab"))  # noqa: SIM115
        else:
            self._output = self._files.enter_context(writing(self._path))
            self._file = self._output.file
            self._file.write(pcap.FILE_HEADER)
        return self._file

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
        )


def _header(entries: Fields) -> Packet | None:
    """As much of it as radiotap needs, which is not the length."""
    if "rate" in entries:
        flags = (entries.value(name, bool, False) for name in ("short_guard", "aggregate"))
        return Packet(parse_rate(entries["rate"]), 1, *flags)
    encoding = entries.value("encoding", int, -1)
    return Packet(ENCODINGS[encoding], 1) if 0 <= encoding < len(ENCODINGS) else None
