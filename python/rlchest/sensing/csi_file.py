"""CSI files: HDF5, with a row for each packet (docs/reference/csi.md). h5py is imported only when one is opened."""

import math
import os
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from rlchest import __version__
from rlchest.arguments import explains_wrong_types
from rlchest.errors import InputError
from rlchest.recordings.atomic import OutputFiles, is_stream
from rlchest.sensing.packet_log import Entry, saved
from rlchest.wifi.csi import Csi
from rlchest.wifi.formats.table import FORMATS
from rlchest.wifi.mac import parse_address
from rlchest.wifi.report import PacketReport

FORMAT, VERSION = "rlchest-csi", 1
FIELDS = {  # of a row, besides its channel
    **dict.fromkeys(["time", "date", "centre_frequency"], "f8"),
    **dict.fromkeys(["number", "length"], "i8"),
    **dict.fromkeys(["transmitter", "receiver"], "S17"),
    **dict.fromkeys(["format", "rate"], "S16"),
    **dict.fromkeys(["signal_db", "noise_db", "snr_db", "evm_db", "frequency_offset", "clock_offset"], "f4"),
}
_PLANES = "channel", "error", "training", "symbols/channel", "symbols/error"  # (rows, subcarriers, antennas, streams)
_ABSENT = {"f": math.nan, "i": -1, "S": ""}
_CHUNK_BYTES = 1 << 16
_MAX_HELD_BYTES, _MAX_HELD_SECONDS = 1 << 20, 1.0  # of the rows that wait to be written
_SPARE_BYTES = 3 << 13  # for a new chunk of a plain column, and the growth of its index


class CsiWriter:
    """A `PacketOutput`. The file grows as ``NAME.partial.h5``, and is valid after each `flush`."""

    def __init__(self, path: str | Path, *, every_symbol: bool = False) -> None:
        if is_stream(path):
            raise InputError(f"cannot write CSI to {path}: HDF5 needs a regular file")
        self._path, self._every_symbol, self.rows = str(path), every_symbol, 0
        self.output = OutputFiles(path, visible=True)
        self._file: Any = None
        self._held: list[tuple[Entry, Csi]] = []
        self._held_bytes, self._written_at = 0, time.monotonic()
        self.coherent = False  # set it if the rows' offsets have been removed

    def add(self, report: PacketReport, entry: Entry) -> None:
        if (csi := report.csi) is not None:
            self.add_row(entry, csi._replace(times=csi.times + (entry["time"] - report.time)))

    def add_row(self, entry: Entry, csi: Csi) -> None:
        """``entry`` has the `FIELDS` that are known. ``csi.times`` are on the clock of its ``time``."""
        if not self._every_symbol:
            csi = csi._replace(times=csi.times[:1], channel=csi.mean[None], error=csi.mean_error[None])
        self._held.append((entry, csi))
        self._held_bytes += 2 * (csi.channel.nbytes + csi.training.nbytes)
        if self._held_bytes > _MAX_HELD_BYTES:
            self._write()

    def flush(self) -> None:
        if time.monotonic() > self._written_at + _MAX_HELD_SECONDS:
            self._write()

    def finish(self, whole: bool) -> list[str]:
        """More rows may be added afterwards, and it is then called again."""
        try:
            self._write()
        except BaseException:
            self._close(whole=False)
            raise
        return self._close(whole)

    def _close(self, whole: bool) -> list[str]:
        file, self._file = self._file, None
        if file is not None:
            file.close()
        if not self.rows:
            self.output.discard()
            return [f"no packet gave CSI, so {self._path} was not written"]
        return saved(self.output, self._path, whole, f"the CSI of {self.rows} packet{'s' * (self.rows > 1)}")

    def _write(self) -> None:
        held, self._held, self._held_bytes, self._written_at = self._held, [], 0, time.monotonic()
        if not held:
            return
        frequencies = self._file["frequencies"][:] if self._open(held[0][1]) else _frequencies(held[0][1])
        columns = self._columns(held, frequencies)
        self._require_room(sum(each.nbytes + _SPARE_BYTES * (1 if each.ndim == 1 else 8) for each in columns.values()))
        if self._file is None:
            self._create(frequencies)
        for name, column in columns.items():
            _append(self._file, name, column)
        self._file.flush()
        self.rows += len(held)

    def _open(self, csi: Csi) -> bool:
        """Whether the file exists. It must have these antennas."""
        import h5py

        if self._file is None and self.rows:
            self._file = h5py.File(self.output.paths[0], "r+", locking=False, rdcc_nbytes=0)
        if self._file is not None and (antennas := self._file["channel"].shape[2]) != csi.channel.shape[2]:
            raise InputError(f"{self._path} holds {antennas} antennas, not {csi.channel.shape[2]}; use another file")
        return self._file is not None

    def _create(self, frequencies: Any) -> None:
        import h5py

        self._file = h5py.File(self.output.paths[0], "w", locking=False, rdcc_nbytes=0)
        self._file.attrs.update(
            format=FORMAT, version=VERSION, generator=f"gr-rlchest {__version__}", coherent=int(self.coherent)
        )
        self._file["frequencies"] = frequencies

    def _require_room(self, size: int) -> None:
        """HDF5 leaves a file unreadable if the disk fills while it writes, so the room is tried beforehand."""
        with open(self.output.paths[0], "ab") as file:
            try:
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), file.tell(), size)
            except OSError as error:
                raise OSError(error.errno, error.strerror, self._path) from None
            finally:
                file.truncate(file.tell())

    def _columns(self, held: list[tuple[Entry, Csi]], frequencies: Any) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for name, kind in FIELDS.items():
            values = (entry.get(name) for entry, _ in held)
            columns[name] = np.array([_ABSENT[kind[0]] if value is None else value for value in values], kind)
        rows = [(csi.mean[None], csi.mean_error[None], csi.training[None], csi.channel, csi.error) for _, csi in held]
        places = [_places(csi, frequencies) for _, csi in held]
        for name, planes in zip(_PLANES[: 5 if self._every_symbol else 3], zip(*rows, strict=True), strict=False):
            columns[name] = _on_tones(planes, places, len(frequencies))
        if self._every_symbol:
            columns["symbols/time"] = np.concatenate([csi.times for _, csi in held])
            columns["symbols/row"] = self.rows + np.repeat(np.arange(len(held)), [len(csi.times) for _, csi in held])
        return columns


def _frequencies(csi: Csi) -> Any:
    """Of every format's tones, at the spacing of these."""
    tones = np.unique(np.concatenate([rate.numerology.tones_in_use for each in FORMATS for rate in each.rates]))
    return tones * np.diff(csi.frequencies).min()


def _places(csi: Csi, frequencies: Any) -> Any:
    places = np.minimum(np.searchsorted(frequencies, csi.frequencies), len(frequencies) - 1)
    if not np.array_equal(frequencies[places], csi.frequencies):
        raise InputError("the subcarriers differ from those of the CSI file; give each bandwidth its own file")
    return places


def _on_tones(planes: tuple[Any, ...], places: list[Any], subcarriers: int) -> Any:
    """Joins (rows, subcarriers, antennas, streams) of each packet, with NaN for the tones and streams that it lacks."""
    shape = sum(map(len, planes)), subcarriers, planes[0].shape[2], max(each.shape[3] for each in planes)
    joined, first = np.full(shape, np.nan, "c8" if np.iscomplexobj(planes[0]) else "f4"), 0
    for plane, place in zip(planes, places, strict=True):
        joined[first : first + len(plane), place, :, : plane.shape[3]] = plane
        first += len(plane)
    return joined


def _append(file: Any, name: str, column: Any) -> None:
    """The rows can grow, and so can the streams of a plane."""
    is_plane = column.ndim > 1
    if name not in file:
        row = (*column.shape[1:-1], 1) if is_plane else ()
        options = {"fillvalue": column.dtype.type(math.nan)} if is_plane else {}
        chunk = max(_CHUNK_BYTES // (8 * math.prod(row)) if is_plane else 512, 1), *row
        limits = (None, *row[:-1], None)[: column.ndim]
        file.create_dataset(name, (0, *row), column.dtype, maxshape=limits, chunks=chunk, **options)
    dataset = file[name]
    first, row = len(dataset), tuple(map(max, dataset.shape[1:], column.shape[1:]))
    dataset.resize((first + len(column), *row))
    dataset[(slice(first, None), *map(slice, column.shape[1:]))] = column


@explains_wrong_types
def load_csi(path: str | Path, transmitter: str | None = None, *, symbols: bool = False) -> dict[str, Any]:
    """A CSI file's arrays by name, for the packets of one ``transmitter`` or of all.

    ``channel`` is (packets, subcarriers, antennas, streams), without the tones and streams that none of them has.
    With ``symbols``, the arrays of every symbol come too.
    """
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            return _read(file, str(path), transmitter and parse_address(transmitter), symbols)
    except (OSError, KeyError, RuntimeError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else "it is no whole CSI file"
        raise InputError(f"cannot read {path}: {cause}; give a file that 'wifi --csi' wrote") from None


def _read(file: Any, path: str, transmitter: str | None, symbols: bool) -> dict[str, Any]:
    if file.attrs["format"] != FORMAT:
        raise KeyError("format")
    if file.attrs["version"] > VERSION:
        raise InputError(f"{path} is of CSI format {file.attrs['version']}; upgrade gr-rlchest to read it")
    if symbols and "symbols" not in file:
        raise InputError(f"{path} has only each packet's mean channel; write it with --csi-symbols")
    count = min(len(file[name]) for name in (*FIELDS, *_PLANES[:3]))  # a killed writer may leave some longer
    senders = file["transmitter"][:count].astype(str)
    chosen = senders == transmitter if transmitter else np.ones(count, bool)
    if not chosen.any():
        known = ", ".join(f"{name} ({n})" for name, n in Counter(senders.tolist()).most_common(5) if name)
        raise InputError(f"{path} has no packet from {transmitter}; it has those of {known or 'no named transmitter'}")
    arrays = {name: _chosen_rows(file[name], chosen) for name in (*FIELDS, *_PLANES[:3])}
    arrays |= {name: arrays[name].astype(str) for name, kind in FIELDS.items() if kind[0] == "S"}
    if symbols:
        rows = file["symbols/row"][:]
        kept = np.r_[chosen, False][np.minimum(rows, count)]
        arrays |= {name: _chosen_rows(file[name], kept) for name in ("symbols/time", *_PLANES[3:])}
        arrays["symbols/row"] = np.cumsum(chosen)[rows[kept]] - 1
    present = ~np.isnan(arrays["error"])
    tones, streams = present.any(axis=(0, 2, 3)), present.any(axis=(0, 1, 2))
    arrays |= {name: arrays[name][:, tones][..., streams] for name in _PLANES if name in arrays}
    return arrays | {"frequencies": file["frequencies"][:][tones], "coherent": bool(file.attrs["coherent"])}


def _chosen_rows(dataset: Any, chosen: Any, step: int = 4096) -> Any:
    """A block at a time, so that the others' rows are never all in memory."""
    blocks = ((first, chosen[first : first + step]) for first in range(0, len(chosen), step))
    return np.concatenate([dataset[first : first + len(some)][some] for first, some in blocks if some.any()])
