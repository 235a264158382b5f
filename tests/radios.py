"""Substitutes for radios, which tag samples and read tags as the blocks of gr-uhd and gr-soapy do."""

import time
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pmt
from gnuradio import gr, soapy

from rlchest.blocks.base.guard import Faults, Part, guarded


class UsrpSource(Part, gr.sync_block):
    """Plays (channels, n) samples a packet at a time, then ends, or with ``endless`` goes on with silence.

    Each (start, count) in ``overflows`` is dropped. Every channel gets ``rx_time``, ``rx_rate`` and ``rx_freq`` on
    its first sample, on the first after an overflow, and at each of ``retunes``. Nothing else marks an overflow.
    """

    def __init__(
        self, samples, sample_rate, *, start_time=1_700_000_000.25, overflows=(), retunes=(), endless=False, packet=2040
    ):
        gr.sync_block.__init__(self, "substitute USRP source", None, [np.complex64] * len(samples))
        Part.__init__(self, Faults(self.name()))
        self._samples, self._rate, self._start = samples, sample_rate, divmod(start_time, 1)
        self._skips = {0: 0, **dict.fromkeys(retunes, 0), **dict(overflows)}
        self._endless, self._packet, self.position = endless, packet, 0

    @guarded
    def work(self, _, outputs):
        if self.position in self._skips:
            self.position += self._skips.pop(self.position)
            self._tag(len(outputs))
        left = self._samples.shape[1] - self.position
        if left <= 0 and not self._endless:
            return -1
        count = min(len(outputs[0]), self._packet, *(at - self.position for at in self._skips if at > self.position))
        if left <= 0:
            time.sleep(count / self._rate)
        else:
            count = min(count, left)
        for output, row in zip(outputs, self._samples, strict=True):
            output[:count] = row[self.position :][:count] if left > 0 else 0
        self.position += count
        return count

    def _tag(self, channels):
        carry, fraction = divmod(self._start[1] + self.position / self._rate, 1)
        values = {
            "rx_time": pmt.make_tuple(pmt.from_uint64(int(self._start[0] + carry)), pmt.from_double(fraction)),
            "rx_rate": pmt.from_double(self._rate),
            "rx_freq": pmt.from_double(915e6),
        }
        for channel in range(channels):
            for key, value in values.items():
                self.add_item_tag(channel, self.nitems_written(0), pmt.intern(key), value)


def list_rates(radio, listed):
    """Has ``radio`` refuse all other rates, as gr-soapy does. Gives the list of those that it takes."""
    taken = []

    def set_sample_rate(channel, rate):
        if rate not in listed:
            raise ValueError(f"Unsupported sample rate ({rate})")
        taken.append(rate)

    radio.set_sample_rate = set_sample_rate
    radio.get_sample_rate_range = lambda channel: [soapy.range_t(rate, rate) for rate in listed]
    return taken


@dataclass
class Burst:
    time: float | None
    length: int | None  # by its length tag
    pieces: list = field(default_factory=list)

    @property
    def samples(self):
        return np.hstack(self.pieces)


class UsrpSink(Part, gr.sync_block):
    """Keeps the ``bursts`` that it is sent, and in ``complaints`` whatever a USRP would not send as meant.

    It reads tags from input 0 only. With a ``length_tag`` it ignores ``tx_sob`` and ``tx_eob``. Its clock runs from
    ``start_time``.
    """

    def __init__(self, channels, sample_rate, *, length_tag=None, start_time=1000.0):
        gr.sync_block.__init__(self, "substitute USRP sink", [np.complex64] * channels, None)
        Part.__init__(self, Faults(self.name()))
        self._channels, self._rate, self._length_tag = channels, sample_rate, length_tag
        self._zero = time.monotonic() - start_time
        self._open, self._sent, self._free_at = False, 0, 0.0
        self.bursts, self.complaints = [], []

    def started(self):
        if self._channels > 1 and not self._length_tag:  # gr-uhd opens with an empty burst, timed this far ahead
            self._free_at = self.get_time_now().get_real_secs() + 0.15

    def get_time_now(self):
        now = time.monotonic() - self._zero
        return SimpleNamespace(get_real_secs=lambda: now)

    @property
    def samples(self):
        return np.hstack([burst.samples for burst in self.bursts])

    @guarded
    def work(self, inputs, _):
        tags = {}
        for tag in self.get_tags_in_window(0, 0, len(inputs[0])):
            tags.setdefault(tag.offset - self.nitems_read(0), {})[str(tag.key)] = tag.value
        opening = self._length_tag or "tx_sob"
        count = min([len(inputs[0]), *(item for item in tags if item and opening in tags[item])])
        if opening in tags.get(0, {}):
            self._begin(tags[0])
        if not self._open:
            self.complaints.append("samples outside a burst")
            return count
        if self._length_tag:
            ends = [self.bursts[-1].length - self._sent]
        else:
            ends = [item + 1 for item in tags if "tx_eob" in tags[item]]
        count = min([count, *ends])
        self.bursts[-1].pieces.append(np.array([row[:count] for row in inputs]))
        self._sent, self._open = self._sent + count, count not in ends
        self._free_at += count / self._rate
        return count

    def _begin(self, tags):
        if self._open:
            self.complaints.append("a burst starts inside another")
        start = None
        if "tx_time" in tags:
            start = pmt.to_uint64(pmt.tuple_ref(tags["tx_time"], 0)) + pmt.to_double(pmt.tuple_ref(tags["tx_time"], 1))
            if start < max(self.get_time_now().get_real_secs(), self._free_at):
                self.complaints.append("a burst is late")
            self._free_at = start
        elif self._channels > 1:
            self.complaints.append("several channels start without a time")
        self.bursts.append(Burst(start, pmt.to_long(tags[self._length_tag]) if self._length_tag else None))
        self._open, self._sent = True, 0


class SoapySink(Part, gr.sync_block):
    """gr-soapy's sink on a driver that queues ``depth`` samples, and plays full buffers of them in real time.

    A stop discards the rest, and leaves what was played in ``aired``. It reads no time. Given a length tag's name it
    discards the first burst, as the real one may, whose count of a burst's samples starts from any value.
    """

    def __init__(self, channels, sample_rate, *, depth=15 << 17, buffer=1 << 17):
        gr.sync_block.__init__(self, "substitute Soapy sink", [np.complex64] * channels, None)
        Part.__init__(self, Faults(self.name()))
        self._channels, self._rate, self._depth, self._buffer = channels, sample_rate, depth, buffer
        self._length_tag, self._discard = None, 0
        self.started()

    def set_length_tag_name(self, name):
        self._length_tag = name

    def started(self):
        self._pieces, self._taken = [np.zeros((self._channels, 0), np.complex64)], 0
        self._played, self._time = 0.0, time.monotonic()

    def stopped(self):
        self._play()

    @property
    def aired(self):
        if self.running:
            self._play()
        return np.hstack(self._pieces)[:, : int(self._played)]

    def _play(self):
        before, self._time = self._time, time.monotonic()
        self._played = min(self._played + (self._time - before) * self._rate, self._taken - self._taken % self._buffer)

    @guarded
    def work(self, inputs, _):
        if self._length_tag and not self.nitems_read(0):
            self._discard = pmt.to_long(self.get_tags_in_window(0, 0, 1, pmt.intern(self._length_tag))[0].value)
        if self.nitems_read(0) < self._discard:
            return min(len(inputs[0]), self._discard - self.nitems_read(0))
        self._play()
        while (room := int(self._depth - self._taken + self._played)) < 1:
            time.sleep(0.01)
            self._play()
        self._pieces.append(np.array([row[:room] for row in inputs]))
        self._taken += self._pieces[-1].shape[1]
        return self._pieces[-1].shape[1]
