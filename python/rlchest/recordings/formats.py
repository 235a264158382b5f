"""Tells what kind of recording a path is, opens it, and checks it against the caller's arguments."""

import math
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from rlchest.arguments import explains_wrong_types
from rlchest.errors import InputError
from rlchest.recordings import archives, file_meta, npy, sigmf_files, wav
from rlchest.recordings.datatypes import Datatype
from rlchest.recordings.limits import checked_channels, checked_rate
from rlchest.recordings.names import fill_in_from_name
from rlchest.recordings.recording import Recording
from rlchest.recordings.sources import FileBytes, PipeBytes, Source, reporting_damage

_SNIFFED_BYTES = 512  # a tar file's mark is at 257
_BASE_NAME_ENDINGS = (sigmf_files.META, sigmf_files.COLLECTION, *archives.ENDINGS, sigmf_files.DATA)


@explains_wrong_types
def open_recording(
    paths: Sequence[str | Path],
    *,
    datatype: str | None = None,
    channels: int | None = None,
    sample_rate: float | None = None,
    expected_channels: int | None = None,
) -> Recording:
    """Open one recording, or several paths as one antenna each. ``-`` is standard input.

    `datatype`, `channels` and `sample_rate` say what a file does not, and win over its header or its name, with a
    note. Without `channels`, `expected_channels` also says what a file does not, but it never wins.
    """
    names = [str(paths)] if isinstance(paths, str | Path) else [str(path) for path in paths]
    if not names:
        raise InputError("no recording is named; give a file, or - for standard input")
    checked_channels(len(names), "the number of files")
    if names.count("-") > 1:
        raise InputError("standard input is named twice; give it once, with --channels if it is interleaved")
    given = None if datatype is None else Datatype.named(datatype)
    channels = None if channels is None else checked_channels(channels, "--channels")
    sample_rate = None if sample_rate is None else checked_rate(sample_rate, "--rate")

    with ExitStack() as files:
        sources = []
        for name in names:
            with reporting_damage(name):
                sources += _open(name, files, given, (channels or expected_channels) if len(names) == 1 else 1)
        settled = _settle_datatype(sources, given)
        _settle_channels(sources, channels, expected_channels)
        _settle_rate(sources, sample_rate)
        return Recording(sources, settled, files.pop_all())


def _open(name: str, files: ExitStack, datatype: Datatype | None, channels: int | None) -> list[Source]:
    if name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped to standard input; pipe samples in, or name a file")
        return [_piped("standard input", sys.stdin.fileno(), datatype)]
    path = Path(name)
    if not path.exists() or path.is_dir():
        return _open(str(_completed(path)), files, datatype, channels)
    if not path.is_file():
        # Without O_NONBLOCK this would wait for a sender that may be waiting to open another antenna's FIFO.
        descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0))
        files.callback(os.close, descriptor)
        os.set_blocking(descriptor, True)
        sources = [_piped(name, descriptor, Datatype.of_extension(path))]
    else:
        sources = _open_file(path, files, datatype, channels)
    for source in sources:
        fill_in_from_name(source, path)
    return sources


def _piped(name: str, descriptor: int, datatype: Datatype | None) -> Source:
    def refuse_header(head: bytes) -> None:
        if archives.is_tar(head) or wav.is_wav(head) or npy.is_npy(head) or file_meta.is_header(head):
            raise InputError(f"{name} starts with a header, and a pipe carries raw samples only; name the file")

    return Source(name, PipeBytes(descriptor, refuse_header), datatype, is_raw=True)


def _open_file(path: Path, files: ExitStack, datatype: Datatype | None, channels: int | None) -> list[Source]:
    name, ending = str(path), path.suffix.lower()
    if ending == sigmf_files.DATA:
        meta = sigmf_files.sibling(name, sigmf_files.META)
        if os.path.exists(meta):
            return [sigmf_files.open_pair(archives.Disk(), meta, files)]
        if datatype is None:
            raise InputError(f"{name} has no {Path(meta).name} beside it; put it there, or give --format")
    if ending == sigmf_files.META:
        return [sigmf_files.open_pair(archives.Disk(), name, files)]
    if ending == sigmf_files.COLLECTION:
        return sigmf_files.open_collection(archives.Disk(), name, files)
    if ending == file_meta.DETACHED and path.with_suffix("").is_file():
        return _open_file(path.with_suffix(""), files, datatype, channels)

    file = files.enter_context(path.open("rb"))
    head, size = file.read(_SNIFFED_BYTES), os.fstat(file.fileno()).st_size
    if name.lower().endswith(archives.ENDINGS) or archives.is_tar(head):
        return sigmf_files.open_archive(archives.Archive(name), files)
    if ending == ".wav" or wav.is_wav(head):
        return [wav.open_wav(name, file, size)]
    if ending == ".npy" or npy.is_npy(head):
        return npy.open_npy(name, file, size, channels)
    if file_meta.is_header(head):
        if ending == file_meta.DETACHED:
            raise InputError(f"{name} holds only headers; put {path.stem} beside it")
        return [file_meta.open_attached(name, file, size)]
    if file_meta.has_detached_header(name):
        return [file_meta.open_detached(name, file, size, files)]
    if archives.is_compressed(head, ending):
        raise InputError(f"{name} is compressed; unpack it first, or pipe it to - with --format")

    implied = Datatype.of_extension(path)
    if not (datatype or implied) and os.path.isfile(name + sigmf_files.META):
        return [sigmf_files.open_pair(archives.Disk(), name + sigmf_files.META, files)]
    return [Source(name, FileBytes.of_span(file, 0, size), implied, is_raw=True)]


def _completed(base: Path) -> Path:
    """The SigMF file that a base name, or the folder of an unpacked archive, stands for."""
    # A shell's completion stops at "rec.sigmf-".
    stem = str(base).removesuffix(".sigmf-").removesuffix(".sigmf")
    for ending in _BASE_NAME_ENDINGS:
        if os.path.isfile(stem + ending):
            return Path(stem + ending)
    if not base.is_dir():
        raise InputError(f"there is no recording '{base}'; check the name")
    return Path(sigmf_files.only_recording(str(base), [str(path) for path in base.iterdir() if path.is_file()]))


def _settle_datatype(sources: Sequence[Source], given: Datatype | None) -> Datatype:
    names = {}
    for source in sources:
        datatype = given or source.datatype
        if datatype is None:
            raise InputError(
                f"{source.name} does not say how its samples are stored; give --format cf32, ci16, ci8 or cu8"
            )
        if source.datatype not in (None, datatype):
            _override_datatype(source, datatype)
        names[datatype] = source.name
    if len(names) > 1:
        found = ", ".join(f"{name} is {datatype.name}" for datatype, name in names.items())
        raise InputError(f"the antennas differ in format ({found}); give files of one capture")
    return next(iter(names))


def _override_datatype(source: Source, given: Datatype) -> None:
    """Real values are paired as I and Q. That overrides nothing, and needs no note, if their type is the same."""
    assert source.datatype is not None
    width = source.channels or 1
    paired = given.is_complex and not source.datatype.is_complex and (width == 1 or width % 2 == 0)
    if paired:
        source.channels = width // 2 or None
    if not paired or replace(source.datatype, is_complex=True) != given:
        source.notes.append(f"{source.name} says {source.datatype.name}; --format {given.name} is used")


def _settle_channels(sources: Sequence[Source], given: int | None, expected: int | None) -> None:
    if len(sources) == 1:
        (source,) = sources
        if given and source.channels not in (None, given):
            source.notes.append(f"{source.name} says {source.channels} channels; --channels {given} is used")
        source.channels = given or source.channels or expected
    total = checked_channels(sum(source.channels or 1 for source in sources), "the number of antennas")
    if given not in (None, total):
        holder = f"{sources[0].name} holds" if len({s.name for s in sources}) == 1 else "the files hold"
        raise InputError(f"--channels is {given} but {holder} {total}; drop --channels")


def _settle_rate(sources: Sequence[Source], given: float | None) -> None:
    stated = [(source, source.sample_rate) for source in sources if source.sample_rate is not None]
    if given is not None:
        for source, rate in stated:
            if not math.isclose(rate, given):
                source.notes.append(f"{source.name} says {rate:.10g} samples/s; --rate {given:.10g} is used")
        sources[0].sample_rate = given
        return
    for source, rate in stated[1:]:
        if not math.isclose(rate, stated[0][1]):
            raise InputError(
                f"{stated[0][0].name} has {stated[0][1]:.10g} samples/s and {source.name} has {rate:.10g}; "
                "give files of one capture, or the true rate with --rate"
            )
