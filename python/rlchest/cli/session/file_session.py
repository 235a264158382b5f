"""The session of ``gr-rlchest rx``: from bursts to a file, ``--publish`` and the account."""

import argparse
import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

import numpy as np

from rlchest.cli.session.session import Session
from rlchest.cli.session.source import Push, Source
from rlchest.diagnosis.link import disturbance, likely_cause
from rlchest.diagnosis.samples import other_formats
from rlchest.links.link import Link
from rlchest.recordings.atomic import is_stream
from rlchest.transfer.assembly import FileAssembler
from rlchest.transfer.bursts import Report, warm_up
from rlchest.transfer.parallel import decoding_processes, receiving

_EXCERPT_BURSTS = 16
_RANGES_SHOWN, _HIT_SHOWN = 20, 0.01
_WORTH_A_NOTE = 0.05  # of the symbol rate
_MAX_SIGNALS = 16


class Offsets:
    """The mean carrier offset of each signal. Frames less than half a symbol rate apart count as one signal."""

    def __init__(self, link: Link) -> None:
        self._width = link.symbol_rate
        self._signals: list[tuple[float, int]] = []  # in Hz, and the frames

    def add(self, hertz: float) -> None:
        for n, (mean, frames) in enumerate(self._signals):
            if abs(hertz - mean) < self._width / 2:
                self._signals[n] = mean + (hertz - mean) / (frames + 1), frames + 1
                return
        if len(self._signals) < _MAX_SIGNALS:
            self._signals.append((hertz, 1))

    @property
    def chosen(self) -> float | None:
        """That of the signal at the centre, or else of the first that was received."""
        means = [mean for mean, _ in self._signals]
        return round(min(means, key=lambda mean: abs(mean) > self._width / 2), 1) if means else None

    def notes(self) -> list[str]:
        """For a run that searched the band."""
        places = [round(mean, -2) + 0.0 for mean, _ in self._signals]
        if len(places) > 1:
            listed = ", ".join(f"{each:.0f}" for each in sorted(places))
            return [f"there are signals at {listed} Hz from the centre; --offset picks one"]
        return [
            f"the signal is {abs(each) / 1e3:g} kHz {'above' if each > 0 else 'below'} the centre; "
            f"--offset={each:.0f} skips the search for it"
            for each in places
            if abs(each) > _WORTH_A_NOTE * self._width
        ]


class FileSession(Session):
    min_pooled_samples = 1 << 22
    # For the diagnosis: whether the sample rate was stated, whether the antennas were only guessed, and the format.
    rate_is_given, antennas_are_guessed, datatype = True, False, ""

    def __init__(self, args: argparse.Namespace, source: Source, link: Link, notes: list[str]) -> None:
        burst_samples = link.waveform.burst_samples * max(source.sample_rate / link.sample_rate, 1)
        super().__init__(args, source, int(_EXCERPT_BURSTS * burst_samples), notes)
        self.link, self._link, self._seekable = link.to_dict(), link, not is_stream(args.output)
        self._assembler, self._offsets = FileAssembler(link, io.BytesIO()), Offsets(link)
        self._account = self._assembler.finish()
        self._publisher: Any = None
        self._snr_db: float | None = None
        self._over = False  # the file is whole, or it has ended in a pipe, where no repeat can fill its gaps

    @property
    def frames(self) -> int:
        return self._assembler.written

    @property
    def complete(self) -> bool:
        return bool(self._account["complete"])

    @contextmanager
    def preparing(self) -> Iterator[None]:
        with ExitStack() as stack:
            pool = decoding_processes(self._link, self.source.antennas, self.threads, early_exit=True)
            self._decode = stack.enter_context(pool)
            if self.args.publish is not None:
                from rlchest.flowgraphs.sockets import Publisher

                self._publisher = stack.enter_context(Publisher(self.args.publish))
            yield

    @contextmanager
    def receiving(self, file: BinaryIO) -> Iterator[Push]:
        args, source, link = self.args, self.source, self._link.replace(rx_antennas=self.source.antennas)
        if source.live:
            warm_up(link, source.sample_rate, args.offset)
        self._assembler = FileAssembler(link, file, seekable=self._seekable, max_gap=args.max_gap, only=args.transfer)
        kind = {"live": source.live, "stored": source.length is not None}
        try:
            with receiving(
                link, source.sample_rate, self._add, self.threads, self._decode, args.offset, **kind
            ) as push:
                yield push
        finally:
            self._account = self._assembler.finish()

    def _add(self, report: Report) -> None:
        if self.source.live:
            report = report._replace(time=self.clock.at(report.time).elapsed)
        self._assembler.add(report)
        self._snr_db, frame = report.snr_db, report.frame
        if frame and self.args.transfer in (None, frame.transfer):
            self._offsets.add(report.frequency_offset)
            self._over |= self._assembler.complete or (frame.last and not self._seekable)
        if self._publisher:
            self._publisher.publish(report)

    def has_enough(self) -> bool:
        return self._over and not self.args.keep_listening

    def is_whole(self, read_all: bool) -> bool:
        return self.complete

    def progress(self) -> str:
        snr = "" if self._snr_db is None else f", SNR {self._snr_db:.1f} dB"
        return f"{self._assembler.decoded} of {self._assembler.bursts} bursts{snr}"

    def account(self) -> dict[str, Any]:
        notes = (self._offsets.notes() if self.args.offset is None else []) + self._account["notes"]
        return self._account | {"frequency_offset": self._offsets.chosen, "notes": notes}

    def summary(self, account: dict[str, Any]) -> Iterator[str]:
        if not account["frames"]:
            return
        frames = f"{account['frames']} of {account['frames'] + account['frames_lost']} frames"
        if any(end is None for _, end in account["missing"]):  # only the last frame tells how many there are
            frames = f"{account['frames']} of an unknown number of frames"
        blocks = account["blocks_ok"] + account["blocks_failed"]
        hit = f", {account['hit']:.0%} of the slots hit by interference" * (account["hit"] > _HIT_SHOWN)
        yield (
            f"wrote {account['bytes']} bytes to {self.output_name}: {frames}, {account['blocks_ok']} of {blocks} "
            f"blocks, SNR {account['snr_db']:.1f} dB{hit} ({account['link']}, {account['estimator']})"
        )
        if ranges := [f"{start}-{'end' if end is None else end - 1}" for start, end in account["missing"]]:
            more = len(ranges) - _RANGES_SHOWN
            rest = f" and {more} more ranges (--json has all)" * (more > 0)
            yield f"missing bytes: {', '.join(ranges[:_RANGES_SHOWN])}{rest}"

    def likely_cause(self) -> str | None:
        args, decoded = self.args, self._assembler.decoded
        if decoded and (self.complete or 2 * decoded >= self._assembler.bursts):
            return None
        samples, rate = self.excerpt.loudest(), self.source.sample_rate if self.rate_is_given else None
        if decoded:
            return disturbance(self._link, samples, rate, args.offset)
        mirror = np.conj if args.swap_iq else np.asarray
        formats = other_formats(mirror(samples), self.datatype, len(args.recordings)) if self.datatype else ()
        cause = likely_cause(
            self._link,
            samples,
            rate,
            raw=self.antennas_are_guessed,
            offset=args.offset,
            other_formats=((name, mirror(each)) for name, each in formats),
            whole=samples.shape[1] >= self.samples,
        )
        return cause.replace("give --swap-iq", "drop --swap-iq") if args.swap_iq else cause
