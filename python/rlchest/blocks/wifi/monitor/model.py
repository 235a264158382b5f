"""What the monitor remembers, without Qt. Messages come on one thread, and the widget takes views on another."""

import re
import threading
from collections import deque
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.blocks.base.messages import Fields
from rlchest.blocks.wifi.messages import MAX_SYMBOLS, csi_of, optional, tone_spacing
from rlchest.sensing.packet_log import COLUMNS
from rlchest.wifi.report import DECODED

MAX_PACKETS, MAX_RESPONSES = 500, 200
EDGE_TONE = 28  # the highest of any format
TABLE = {**COLUMNS, "cause": ("cause", "s")}
_KINDS = {"d": int, "f": float, "s": str}  # by a format's last letter
_MAX_TEXT = 80  # characters in a cell


class PacketRow(NamedTuple):
    addresses: tuple[str, str]  # of the transmitter and the receiver, as bare digits; empty if not known
    cells: dict[str, str]  # by the names of `TABLE`
    decoded: bool
    symbols: Complex


class Response(NamedTuple):
    addresses: tuple[str, str]
    amplitude_db: Real  # from the first stream to the first antenna, on tones up to `EDGE_TONE`; NaN on unused ones


class View(NamedTuple):
    """What passes the filter, newest first."""

    packets: list[PacketRow]
    responses: list[Response]
    from_csi: bool  # or else the responses are the telemetry's estimates


_Item = TypeVar("_Item", bound=PacketRow | Response)


class _History(Generic[_Item]):
    """Those that pass the filter are kept apart, so that other traffic does not push them out."""

    def __init__(self, size: int) -> None:
        self.recent: deque[_Item] = deque(maxlen=size)
        self.shown: deque[_Item] = deque(maxlen=size)

    def add(self, item: _Item, wanted: list[str]) -> None:
        self.recent.appendleft(item)
        if _matches(item.addresses, wanted):
            self.shown.appendleft(item)

    def filter(self, wanted: list[str]) -> None:
        recent = set(map(id, self.recent))
        known = [*self.recent, *(item for item in self.shown if id(item) not in recent)]
        passed = [item for item in known if _matches(item.addresses, wanted)]
        self.shown = deque(passed[: self.recent.maxlen], self.recent.maxlen)


class MonitorModel:
    def __init__(self, address: str = "") -> None:
        self.packets = self.decoded = 0  # since the start, whatever the filter
        self.revision = 0  # grows with every change
        self._lock, self._from_csi = threading.Lock(), False
        self._rows: _History[PacketRow] = _History(MAX_PACKETS)
        self._responses: _History[Response] = _History(MAX_RESPONSES)
        self.set_address(address)

    def set_address(self, address: str) -> None:
        wanted = _digits(address).replace(",", " ").split()
        with self._lock:
            self.address, self._wanted = address, wanted
            self._rows.filter(wanted)
            self._responses.filter(wanted)
            self.revision += 1

    def add_telemetry(self, entries: Fields) -> None:
        decoded = entries.value("outcome", str) == DECODED
        cells = {name: _cell(entries, name, form) for name, (_, form) in TABLE.items()}
        symbols = entries.array("symbols", [None], np.complex64) if np.size(entries.get("symbols", ())) else ()
        row = PacketRow(_addresses(entries), cells, decoded, np.array(symbols[:MAX_SYMBOLS], np.complex64))
        response = None
        if decoded and not self._from_csi and entries["data"].size:
            channel = entries.array("data", [None] * 3, np.complex64)
            response = _response(entries, np.arange(len(channel)) - len(channel) // 2, channel)
        with self._lock:
            self._rows.add(row, self._wanted)
            if response:
                self._responses.add(response, self._wanted)
            self.packets, self.decoded, self.revision = self.packets + 1, self.decoded + decoded, self.revision + 1

    def add_csi(self, entries: Fields) -> None:
        """From the first on, these take the place of the telemetry's estimates."""
        csi = csi_of(entries)
        response = _response(entries, np.rint(csi.frequencies / tone_spacing(csi)).astype(int), csi.mean)
        with self._lock:
            if not self._from_csi:
                self._from_csi, self._responses = True, _History(MAX_RESPONSES)
            self._responses.add(response, self._wanted)
            self.revision += 1

    def view(self) -> View:
        with self._lock:
            return View(list(self._rows.shown), list(self._responses.shown), self._from_csi)


def _digits(address: str) -> str:
    return re.sub(r"[:.-]", "", address).lower()


def _matches(addresses: tuple[str, str], wanted: list[str]) -> bool:
    return not wanted or any(part in address for part in wanted for address in addresses)


def _addresses(entries: Fields) -> tuple[str, str]:
    transmitter, receiver = (_digits(entries.value(name, str, "")[:_MAX_TEXT]) for name in ("transmitter", "receiver"))
    return transmitter, receiver


def _cell(entries: Fields, name: str, form: str) -> str:
    value = optional(entries, name, _KINDS[form[-1]])
    if value is None or (isinstance(value, float) and not np.isfinite(value)):
        return ""
    return "".join(each if each.isprintable() else "?" for each in format(value, form).strip()[:_MAX_TEXT])


def _response(entries: Fields, tones: Index, channel: Complex) -> Response:
    amplitude_db, amplitude = np.full(2 * EDGE_TONE + 1, np.nan, np.float32), abs(channel[:, 0, 0])
    used = (abs(tones) <= EDGE_TONE) & (tones != 0) & (amplitude > 0) & np.isfinite(amplitude)
    amplitude_db[tones[used] + EDGE_TONE] = 20 * np.log10(amplitude[used])
    return Response(_addresses(entries), amplitude_db)
