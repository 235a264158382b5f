"""Writes 802.11 traffic as a recording, with its long silences left out."""

import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rlchest.errors import InputError
from rlchest.links.catalogue import load_link
from rlchest.links.link import Link
from rlchest.recordings import RecordingWriter
from rlchest.recordings.segments import Segment
from rlchest.recordings.writer import MAX_SEGMENTS
from rlchest.wifi.traffic import Timetable, rate_label
from rlchest.wifi.transmitter import LEVEL, SILENCE_BEFORE

MAX_SILENCE = 1 << 30  # samples over all antennas that are written: 8.6 GB as cf32
_MARGIN = 256  # samples at the bandwidth that stay before a packet, for a receiver to see the noise in
_STEP = 1 << 16  # samples of silence that are written at a time


def link_of(timetable: Timetable) -> Link:
    """What `channel` needs to know of the recording."""
    preset = "802.11n" if timetable.antennas > 1 else "802.11a" if timetable.bandwidth == 20e6 else "802.11p"
    return load_link(preset, symbol_rate=timetable.bandwidth, level=round(20 * math.log10(LEVEL), 2))


def record_traffic(
    timetable: Timetable,
    output: str | Path,
    *,
    datatype: str | None = None,
    keep_silence: bool = False,
    dated: bool = False,
    progress: Callable[[int], None] = lambda _: None,
) -> tuple[RecordingWriter, int]:
    """Returns the closed writer, and the samples that were left out. ``progress`` gets the packets so far.

    In SigMF each long silence ends a capture segment, and so does a change of frequency. Raw samples have no segments,
    and keep their silence. If the traffic is ``dated``, its times are Unix times.
    """
    rate, frequency, link = timetable.sample_rate, timetable.frequency, link_of(timetable).to_dict()
    writer = RecordingWriter(
        output, channels=timetable.antennas, sample_rate=rate, link=link, datatype=datatype, frequency=frequency
    )
    margin, origin = math.ceil(_MARGIN * rate / timetable.bandwidth), max(timetable.origin, 0)
    shortest = _shortest_gap(timetable, margin, writer.has_metadata, keep_silence)
    silence, skipped = np.zeros((timetable.antennas, _STEP), np.complex64), 0

    def start_segment() -> None:
        date = origin / 1e6 + (writer.samples + skipped) / rate if dated else None
        writer.start_segment(Segment(writer.samples, date, frequency, skipped))

    with writer:
        start_segment()
        for number, (slot, samples) in enumerate(timetable.bursts()):
            sent, pause = slot.sent, slot.pause
            retuned, frequency = sent.frequency not in (None, frequency), sent.frequency or frequency
            if gap := bool(number) and pause >= shortest:
                # A segment begins on a whole microsecond, which is all that its date can say.
                resumed = round(math.floor((slot.start - margin) / rate * 1e6) * rate / 1e6)
                pause, skipped = slot.start - resumed, resumed - writer.samples
            if gap or retuned:
                start_segment()
            for done in range(0, pause, _STEP):
                writer.write(silence[:, : pause - done])
            stretch, label = rate / sent.bandwidth, f"{rate_label(sent.packet.rate)}, {sent.packet.length} bytes"
            writer.annotate(
                writer.samples + round(SILENCE_BEFORE * stretch), round(sent.packet.samples * stretch), label
            )
            writer.write(samples)
            progress(number + 1)
    return writer, skipped


def _shortest_gap(timetable: Timetable, margin: int, has_metadata: bool, keep_silence: bool) -> float:
    """The shortest pause to leave out, in samples: a power of two, at which the segments fit the metadata."""
    counts, samples = Counter[int](), Counter[int]()  # of the pauses, by their number of bits
    retunings, frequency = 0, timetable.frequency
    for slot in timetable:
        counts[slot.pause.bit_length()] += 1
        samples[slot.pause.bit_length()] += slot.pause
        retunings += slot.sent.frequency not in (None, frequency)
        frequency = slot.sent.frequency or frequency
    if has_metadata and retunings >= MAX_SEGMENTS:
        raise InputError(f"the frequency changes {retunings} times, too often for a recording; give one --frequency")
    shortest, cure = math.inf, "drop --keep-silence" if has_metadata else "write SigMF, which leaves it out"
    if has_metadata and not keep_silence:
        bits = (2 * margin).bit_length()
        while retunings + sum(count for size, count in counts.items() if size > bits) >= MAX_SEGMENTS:
            bits += 1
        shortest, cure = 2**bits, f"only {MAX_SEGMENTS} silences can be left out, so split the traffic"
    silence = sum(total for size, total in samples.items() if 2**size <= shortest)
    if silence * timetable.antennas > MAX_SILENCE:
        raise InputError(
            f"the recording would hold {silence / timetable.sample_rate:.6g} s of silence, "
            f"{8 * silence * timetable.antennas / 1e9:.3g} GB as cf32; {cure}"
        )
    return shortest
