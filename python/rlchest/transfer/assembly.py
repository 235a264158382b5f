"""Puts received frames back together as a file, and keeps account of what is missing."""

import bisect
import shutil
import tempfile
from typing import Any, BinaryIO

from rlchest.links.link import Link
from rlchest.transfer.bursts import Report
from rlchest.transfer.framing import Frame, Framer

DEFAULT_MAX_GAP = 64 << 20
_MAX_TRANSFERS = 8  # kept at once, in case a later one is whole and the first is not
_ZEROS = bytes(1 << 16)


class _Transfer:
    """One file being assembled. If ``file`` cannot seek, gaps are written as zeros and cannot be filled later."""

    def __init__(self, file: BinaryIO, seekable: bool) -> None:
        self.file, self._seekable = file, seekable
        self.edges: list[int] = []  # start, end, start, end, ... of the bytes that have come
        self.frames = self.bytes = self.extent = 0
        self.top_sequence = -1
        self.size: int | None = None
        self.aside = True  # none of its frames was at the centre of the band

    @property
    def complete(self) -> bool:
        return self.size == self.bytes

    def add(self, frame: Frame) -> None:
        """Ignores a frame that repeats, or contradicts, what has come."""
        start, end = frame.offset, frame.offset + len(frame.payload)
        place = bisect.bisect_right(self.edges, start)
        taken = place % 2 or (place < len(self.edges) and self.edges[place] < end)
        past_end = self.size is not None and (end > self.size or frame.last)
        too_early = (frame.last and end < self.extent) or (start < self.extent and not self._seekable)
        if taken or past_end or too_early or (start == end and not frame.last):
            return
        self._write(start, frame.payload)
        self.frames, self.bytes = self.frames + 1, self.bytes + end - start
        self.extent, self.top_sequence = max(self.extent, end), max(self.top_sequence, frame.sequence)
        self.size = end if frame.last else self.size
        for edge in (end, start) if end > start else ():  # an edge that meets another joins two runs
            place = bisect.bisect_left(self.edges, edge)
            if self.edges[place : place + 1] == [edge]:
                del self.edges[place]
            else:
                self.edges.insert(place, edge)

    def missing(self) -> list[tuple[int, int | None]]:
        bounds = [0, *self.edges, self.size]
        return [(start or 0, end) for start, end in zip(bounds[::2], bounds[1::2], strict=True) if start != end]

    def _write(self, start: int, payload: bytes) -> None:
        if self._seekable:
            if start + len(payload) > self.extent and not payload:
                self.file.truncate(start)
            self.file.seek(start)
        else:
            for position in range(self.extent, start, len(_ZEROS)):
                self.file.write(_ZEROS[: start - position])
        self.file.write(payload)
        self.file.flush()


class FileAssembler:
    """Writes each frame at its offset in ``file``. A lost frame leaves zeros.

    It keeps the first file that it receives, unless that stays incomplete and a later one is whole. A file at the
    centre of the band has priority over off-centre ones. The gaps in a file may add up to what the link could have
    carried so far, plus ``max_gap`` bytes, so no header can make it write a huge file.
    """

    def __init__(
        self,
        link: Link,
        file: BinaryIO,
        *,
        seekable: bool = True,
        max_gap: int = DEFAULT_MAX_GAP,
        only: int | None = None,
    ) -> None:
        self._link, self._file, self._seekable = link, file, seekable
        self._max_gap, self._only = max_gap, only
        self._bytes_a_second = Framer(link).capacity * link.sample_rate / link.waveform.burst_samples
        self._transfers: dict[int, _Transfer] = {}
        self._failed_since_frame = self._unkept = 0
        self._furthest_refused = 0
        self._passed_over: int | None = None
        self.bursts = self.decoded = self.blocks_ok = self.blocks_failed = 0
        self._snr_sum = self._hit_sum = 0.0

    @property
    def complete(self) -> bool:
        return any(self._transfers[name].complete for name in self._eligible())

    @property
    def written(self) -> int:
        """The number of frames written, over all files."""
        return sum(transfer.frames for transfer in list(self._transfers.values()))

    def _eligible(self) -> list[int]:
        return [name for name, transfer in self._transfers.items() if not transfer.aside] or list(self._transfers)

    def add(self, report: Report) -> None:
        passed = int(report.crc_ok.sum())
        self.bursts, self._snr_sum = self.bursts + 1, self._snr_sum + report.snr_db
        self._hit_sum += report.hit
        self.blocks_ok, self.blocks_failed = (
            self.blocks_ok + passed,
            self.blocks_failed + len(report.crc_ok) - passed,
        )
        frame = report.frame
        self.decoded += frame is not None
        self._failed_since_frame = 0 if frame else self._failed_since_frame + 1
        if frame is None:
            return
        if self._only not in (None, frame.transfer):
            self._passed_over = frame.transfer
            return
        transfer = self._transfers.get(frame.transfer)
        if frame.offset - (transfer.bytes if transfer else 0) > self._max_gap + report.time * self._bytes_a_second:
            self._furthest_refused = max(self._furthest_refused, frame.offset)
        elif transfer := transfer or self._begin(frame.transfer):
            transfer.add(frame)
            transfer.aside &= abs(report.frequency_offset) > self._link.symbol_rate / 2
        else:
            self._unkept += 1

    def _begin(self, name: int) -> _Transfer | None:
        if not self._transfers:
            self._transfers[name] = _Transfer(self._file, self._seekable)
        elif self._seekable and len(self._transfers) < _MAX_TRANSFERS:
            self._transfers[name] = _Transfer(tempfile.TemporaryFile(), True)  # noqa: SIM115 - `finish` closes it
        return self._transfers.get(name)

    def finish(self) -> dict[str, Any]:
        """Decide which file is kept, and return the summary (docs/reference/commands.md gives its keys)."""
        eligible = self._eligible()
        order = sorted(self._transfers, key=lambda name: (name not in eligible, not self._transfers[name].complete))
        kept = self._transfers[order[0]] if order else _Transfer(self._file, self._seekable)
        if kept.file is not self._file:
            for file in (kept.file, self._file):
                file.seek(0)
            self._file.truncate()
            shutil.copyfileobj(kept.file, self._file)
        for transfer in self._transfers.values():
            if transfer.file is not self._file:
                transfer.file.close()
        # Without the last frame, the number of frames lost at the end can only be estimated.
        after = 0 if kept.size is not None else max(self._failed_since_frame, bool(kept.frames))
        others = [self._transfers[name] for name in order[1:] if name in eligible]
        return {
            "link": self._link.name,
            "estimator": self._link.estimator_name,
            "complete": kept.complete and not self._unkept and not any(other.complete for other in others),
            "frames": kept.frames,
            "frames_lost": max(kept.top_sequence + 1 - kept.frames, 0) + after,
            "bursts": self.bursts,
            "blocks_ok": self.blocks_ok,
            "blocks_failed": self.blocks_failed,
            "bytes": kept.bytes,
            "missing": kept.missing(),
            "snr_db": round(self._snr_sum / self.bursts, 2) if self.bursts else None,
            "hit": round(self._hit_sum / self.bursts, 4) if self.bursts else None,
            "notes": self._notes(order[1:]),
        }

    def _notes(self, others: list[int]) -> list[str]:
        notes = [
            f"{self._transfers[name].bytes} bytes of another file were left out; --transfer {name} picks that one"
            for name in others
        ]
        if self._passed_over is not None and not self._transfers:
            notes.append(f"no frame of file {self._only} was heard; --transfer {self._passed_over} picks one that was")
        if self._unkept:
            notes.append(f"{self._unkept} frames of other files were left out")
        if self._furthest_refused:
            notes.append(
                f"frames placed up to {self._furthest_refused} bytes into a file were left out, to spare the disk; "
                f"--max-gap {self._furthest_refused} keeps them"
            )
        return notes
