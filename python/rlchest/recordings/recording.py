"""An open recording: one or more sources, read side by side."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.recordings.datatypes import Datatype
from rlchest.recordings.sources import Annotation, PipeBytes, Source, await_pipes, reporting_damage

_STEP_SAMPLES = 1 << 17  # over all antennas, read at a time, so that the transposition stays in the L2 cache
_T = TypeVar("_T")


class Recording:
    """Complex samples of one or more antennas, read once from start to end. `open_recording` makes one.

    Attributes:
        channels: antennas.
        channels_assumed: true for one raw file or pipe that was given without a channel count.
        samples: a channel; None for a pipe.
        sample_rate, frequency: in Hz; None where neither the file nor the caller says.
        start_time: the Unix time of the first sample, if the metadata gives it.
        segments: where the metadata gives a date, a frequency or a gap.
        datatype: the SigMF name of the stored format.
        is_raw: true if no header states that format.
        link: the link that the metadata describes, if any.
        metadata: the SigMF metadata of each file or stream, or None where it has none.
        notes: what to tell the user. A pipe may add one when it ends.
    """

    def __init__(self, sources: Sequence[Source], datatype: Datatype, files: ExitStack) -> None:
        self._sources = sources
        self._datatype = datatype
        self._files = files
        self._pipes = [source.stored for source in sources if isinstance(source.stored, PipeBytes)]
        self._widths = [source.channels or 1 for source in sources]
        # Several pipes are one antenna each, so one width serves.
        self._pipe_unit = (self._widths[0] if len(sources) == 1 else 1) * datatype.size
        self.channels = sum(self._widths)
        self._step = _STEP_SAMPLES // self.channels
        self.channels_assumed = len(sources) == 1 and sources[0].is_raw and sources[0].channels is None
        self.is_raw = all(source.is_raw for source in sources)
        self.datatype = datatype.name
        self.sample_rate = _first([source.sample_rate for source in sources])
        self.frequency = _first([source.frequency for source in sources])
        self.segments = _first([source.segments or None for source in sources]) or []
        self.start_time = _first([source.segments[0].date for source in sources if source.segments])
        self.link = _first([source.link for source in sources])
        self.metadata = [source.metadata for source in sources]
        self.notes = list(dict.fromkeys(note for source in sources for note in source.notes))
        self._left = self._shortest_file()
        self.samples = None if self._pipes else self._left

    def _shortest_file(self) -> int | None:
        lengths = []
        for source, width in zip(self._sources, self._widths, strict=True):
            if source.stored.size is not None:
                length, spare = divmod(source.stored.size, width * self._datatype.size)
                lengths.append(length)
                if spare:
                    self.notes.append(f"{source.name} ends inside a sample; {spare} bytes are left out")
        if len(set(lengths)) > 1:
            self.notes.append(
                f"the antennas have from {min(lengths)} to {max(lengths)} samples; all end with the shortest"
            )
        return min(lengths, default=None)

    def iter_annotations(self) -> Iterator[Annotation]:
        """The first source's (start, count, label), one at a time and in constant memory."""
        return iter(self._sources[0].annotations())

    @cached_property
    def annotations(self) -> list[Annotation]:
        return list(self.iter_annotations())

    def require_complex(self) -> None:
        """Refuse real-valued data, as `read` would."""
        if not self._datatype.is_complex:
            raise InputError(
                f"{self._sources[0].name} holds real samples ({self.datatype}) and complex baseband is "
                f"needed; if the values are I and Q in turn, give --format c{self.datatype[1:]}"
            )

    def ready(self, timeout: float) -> bool:
        """Whether `read` would return at once. It waits up to `timeout` seconds for an idle pipe."""
        if not self._pipes or self._left == 0:
            return True
        held = await_pipes(self._pipes, self._pipe_unit, 1, timeout)
        return bool(held) or any(pipe.ended and len(pipe.arrived) < self._pipe_unit for pipe in self._pipes)

    def read(self, count: int) -> Complex:
        """The next samples as complex64, shaped (channels, n), with n == 0 only at the end.

        A file gives `count` until its last read. A pipe gives what has arrived, and waits only if empty.
        """
        count = self._available(count)
        samples = np.empty((self.channels, count), np.complex64)
        for start in range(0, count, self._step):
            samples[:, start : start + self._step] = self._take(min(self._step, count - start))
        return samples

    def read_some(self) -> Complex:
        """As `read`, but as many as suit the CPU's cache, and laid out as stored: it spares a copy of the samples.

        The array may be read-only.
        """
        return self._take(self._available(self._step))

    def _available(self, count: int) -> int:
        self.require_complex()
        if count < 1:
            raise ValueError(f"count must be positive, not {count}")
        if self._left is not None:
            count = min(count, self._left)
        return self._await_samples(count) if self._pipes and count else count

    def _await_samples(self, count: int) -> int:
        count = await_pipes(self._pipes, self._pipe_unit, count)
        if not count:
            for source in self._sources:
                if isinstance(source.stored, PipeBytes) and (spare := len(source.stored.arrived)):
                    self.notes.append(f"{source.name} has bytes past the last whole sample; they are left out")
                    source.stored.take(spare)
        return count

    def _take(self, count: int) -> Complex:
        parts = []
        for source, width in zip(self._sources, self._widths, strict=True):
            with reporting_damage(source.name):
                stored = source.stored.take(count * width * self._datatype.size)
            parts.append(self._datatype.decode(stored).reshape(-1, width).T)
        if self._left is not None:
            self._left -= count
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def close(self) -> None:
        self._files.close()

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()


def _first(values: Sequence[_T | None]) -> _T | None:
    return next((value for value in values if value is not None), None)
