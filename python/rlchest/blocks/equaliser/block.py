"""The data-aided equaliser for GNU Radio's own OFDM receivers (docs/reference/equaliser.md)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt

from rlchest.arguments import explains_wrong_types
from rlchest.arrays import Complex, Mask
from rlchest.blocks.base.endpoints import Chunk
from rlchest.blocks.base.messages import from_pmt, to_pmt
from rlchest.blocks.base.relay import Relay
from rlchest.blocks.equaliser.carriers import CarrierPlan
from rlchest.blocks.equaliser.tagged_stream import Tag, TaggedFrames
from rlchest.errors import InputError, whole
from rlchest.estimation.own import OwnEstimator
from rlchest.grid.receive import constellation_of, receive_grid

TAPS_KEY, OFFSET_KEY = "ofdm_sync_chan_taps", "ofdm_sync_carr_offset"
# Without pilots to track it, the residual CFO is modelled as a Doppler spread of this many cycles a symbol. The stock
# synchroniser leaves about that much at its threshold; half or twice this value gives more errors.
_UNTRACKED_OFFSET = 0.014
_DENSE_PILOTS = 1 / 8  # of the carriers; enough to resolve a delay spread of half the usual prefix


class ofdm_equaliser(Relay):
    """Takes the place of ``digital.ofdm_frame_equalizer_vcvc``: tagged frames of FFT vectors in, and equalised out.

    The carriers and pilots are the carrier allocator's, and ``symbols_skipped`` is how many of its symbols, such as a
    header's, lie between the sync words and this frame. ``constellation`` is a GNU Radio constellation object, a name
    or the points. The rest are as in the stock block, and ``estimator`` as in `receive_grid`.
    """

    @explains_wrong_types
    def __init__(
        self,
        fft_len: int,
        cp_len: int,
        constellation: Any,
        occupied_carriers: Sequence[Sequence[int]],
        pilot_carriers: Sequence[Sequence[int]] = (),
        pilot_symbols: Sequence[Sequence[complex]] = (),
        *,
        symbols_skipped: int = 0,
        len_tag_key: str = "frame_len",
        propagate_channel_state: bool = False,
        fixed_frame_len: int = 0,
        input_is_shifted: bool = True,
        estimator: str | OwnEstimator = "em",
    ) -> None:
        self._fft_len, self._cp_len = whole("fft_len", fft_len, 2), whole("cp_len", cp_len, 0)
        self._plan = CarrierPlan(self._fft_len, occupied_carriers, pilot_carriers, pilot_symbols, symbols_skipped)
        self._frames = TaggedFrames(len_tag_key, whole("fixed_frame_len", fixed_frame_len, 0))
        self._points, self._propagate = _points_of(constellation), propagate_channel_state
        # The index in an input vector of each carrier of the band.
        shift = 0 if input_is_shifted else self._fft_len // 2
        self._places = (np.arange(self._fft_len)[self._plan.band] - shift) % self._fft_len
        self.set_estimator(estimator)
        vectors = [(np.complex64, self._fft_len)]
        super().__init__("OFDM equaliser", vectors, vectors)
        self._channel: Complex = np.ones(len(self._places), np.complex64)  # at the end of the last frame

    def set_estimator(self, estimator: str | OwnEstimator) -> None:
        """Equalise two synthetic frames first, so that the estimator's kernels are loaded before it is used."""
        rng = np.random.default_rng(0)
        pilots, data = (each[:, self._plan.band] for each in self._plan.layout(12))
        sent = pilots + data * rng.choice(self._points, data.shape)
        for noise in (0.01, 1):
            received = sent + noise * abs(self._points).mean() * rng.standard_normal(data.shape)
            self._equalise(received, 1 + noise * rng.standard_normal(data.shape[1]), estimator)
        self._estimator = estimator

    def take(self, inputs: Sequence[Any]) -> None:
        for vectors, tags in self._frames.gather(self.intake, inputs[0]):
            self.send(self._process(vectors, tags))

    def _process(self, vectors: Complex, tags: list[Tag]) -> Chunk:
        taps, offset = self._synchronisation({key: value for item, key, value in tags if item == 0})
        # An integer CFO shifts the carriers, and rotates each symbol by the phase that it accumulates over a prefix.
        phasors = np.exp(2j * np.pi * offset * self._cp_len / self._fft_len * np.arange(1, len(vectors) + 1))
        vectors = np.roll(vectors, -offset, axis=1) * phasors.conj().astype(np.complex64)[:, None]
        equalised, channel = self._equalise(vectors[:, self._places], taps, self._estimator)
        vectors[:, self._places[self._plan.used]] = equalised[:, self._plan.used]
        self._channel = channel * self._plan.used * phasors[-1]

        tags = [tag for tag in tags if tag[1] != TAPS_KEY]
        if self._propagate:
            state = np.zeros(self._fft_len, np.complex64)
            state[self._places] = self._channel
            tags.append((0, TAPS_KEY, to_pmt(state)))
        return Chunk([vectors], tags)

    def _synchronisation(self, tags: dict[str, Any]) -> tuple[Complex | None, int]:
        """The taps over the band, and the carrier offset."""
        taps, offset = tags.get(TAPS_KEY), tags.get(OFFSET_KEY, pmt.from_long(0))
        if taps is not None and not (pmt.is_c32vector(taps) and pmt.length(taps) == self._fft_len):
            raise InputError(f"the tag '{TAPS_KEY}' is not a complex vector of {self._fft_len} taps; check fft_len")
        if not pmt.is_integer(offset):
            raise InputError(f"the tag '{OFFSET_KEY}' must be a whole number of carriers, not {offset}")
        return None if taps is None else from_pmt(taps)[self._places], pmt.to_long(offset)

    def _equalise(self, received: Complex, taps: Complex | None, estimator: Any) -> tuple[Complex, Complex]:
        """One frame over the band: its equalised symbols, and the channel at the last."""
        pilots, data = self._plan.layout(len(received))
        if taps is None:
            dense = pilots.any(axis=0).sum() >= _DENSE_PILOTS * self._plan.used.sum()
            taps = np.zeros_like(self._channel) if dense else self._channel
        has_tap = _measured(taps) & self._plan.used
        if not (data.any() and (has_tap.any() or pilots.any())):
            return _divided(received, taps), taps
        grid, frame = self._plan.grid(len(received), has_tap), np.vstack([taps, received]).astype(np.complex64)
        frame[-1, grid.data[-1]] = np.nan  # the allocator may have left these empty, so nothing is learned from them
        tracked = pilots.any(axis=1).mean() >= 0.5
        options: dict[str, Any] = {"phase_tracking": "common"} if tracked else {"doppler_spread": _UNTRACKED_OFFSET}
        result = receive_grid(frame[None, :, :, None], grid, self._points, estimator, **options)
        channel = result.channel[0, :, :, 0, 0]
        equalised = _divided(received, channel[1:])
        # Prefer the receiver's equalised symbols: each is equalised without its own decision.
        equalised[:-1][grid.data[1:-1]] = result.equalised[0, : np.count_nonzero(grid.data[:-1]), 0]
        return equalised, channel[-1]


def _points_of(constellation: Any) -> Complex:
    if hasattr(constellation, "dimensionality"):
        if constellation.dimensionality() != 1:
            raise InputError("the constellation has several dimensions; give one with a single point to a symbol")
        constellation = constellation.points()
    unit, amplitude = constellation_of(constellation)
    return unit.points * amplitude


def _measured(taps: Complex) -> Mask:
    """Which taps were measured. After one sync word, the stock estimator copies every other tap from the one below.

    The copies share their noise, so they do not count as pilots. Nor does a tap of 0, which was never measured.
    """
    copied = np.append(False, taps[1:] == taps[:-1])
    return np.isfinite(taps) & (taps != 0) & ~(copied & ~np.roll(copied, 1) & ~np.roll(copied, -1))


def _divided(received: Complex, channel: Complex) -> Complex:
    """``received / channel``, with 0 where that is not finite."""
    with np.errstate(all="ignore"):
        quotient = (received / channel).astype(np.complex64)
    return np.where(np.isfinite(quotient), quotient, 0)
