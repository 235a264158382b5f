"""The receiver of the space-time links, in its three stages: estimate, combine, decode."""

from typing import NamedTuple

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.coding.code import Code
from rlchest.detection.combiner import combine_codewords
from rlchest.detection.posterior import Posterior
from rlchest.detection.scalar import demap
from rlchest.estimation.erasures import erase_non_finite
from rlchest.estimation.reliability import hit_share
from rlchest.links.link import Reception, Truth
from rlchest.links.stbc.layout import Layout
from rlchest.links.stbc.pulses import slot_reliability, suspect_frames
from rlchest.links.stbc.tracker import Track, Tracker
from rlchest.modulation.constellation import Constellation

_EM_STEPS = 2  # on the presets, three more gain under 0.02 dB
_VERIFIED_LLR = 30  # the LLR of a bit in a block that has passed its CRC


class ReceiverConfig(NamedTuple):
    """What the receiver needs to know of its link."""

    layout: Layout
    constellation: Constellation
    code: Code  # of one block
    blocks: int
    estimator: str
    passes: int
    noise_var_at_0_db: float  # the scale of the SNR that is reported


class Measured(NamedTuple):
    """The estimator's part of a `Reception`. Its times are the middles of the pilot periods."""

    channel: Complex
    first_channel: Complex
    selected: Real
    snr_db: Real
    hit: Real


def receive(config: ReceiverConfig, received: Complex, truth: Truth | None) -> Reception:
    """Further passes retry the frames that failed, with the decoder's extrinsic LLRs as the prior."""
    count, code = len(received), config.code
    bits, crc_ok = np.zeros((count, config.blocks, code.message_bits), np.uint8), np.zeros((count, config.blocks), bool)
    track, measured = estimate(config, received, truth)
    frames, prior = np.arange(count), None
    for remaining in reversed(range(config.passes)):
        failed = ~crc_ok[frames]
        decoded = code.decode(soft_bits(config, track, prior)[failed], soft=remaining > 0)
        rows, blocks = np.nonzero(failed)
        bits[frames[rows], blocks], crc_ok[frames[rows], blocks] = decoded.bits, decoded.crc_ok
        if decoded.extrinsic is None or crc_ok.all():
            break
        prior = np.empty((*failed.shape, code.coded_bits), np.float32)
        prior[failed] = decoded.extrinsic
        prior[crc_ok[frames]] = _VERIFIED_LLR * (2.0 * code.encode(bits[frames][crc_ok[frames]]) - 1)
        again = ~crc_ok[frames].all(axis=1)
        frames, prior = frames[again], config.layout.interleave(prior[again], config.constellation.bits)
        if config.estimator == "em":
            track, latest = estimate(config, received[frames], None, prior)
            measured.channel[frames] = latest.channel
        else:
            track = Track(*(part[again] for part in track))
    return Reception(bits, crc_ok, *measured[:4]).with_hit(measured.hit)


def estimate(
    config: ReceiverConfig, received: Complex, truth: Truth | None = None, prior: Real | None = None
) -> tuple[Track, Measured]:
    """The channel at every data codeword of (frames, slots, rx), by the link's estimator."""
    layout, (count, _, rx) = config.layout, received.shape
    received, by_slot = _with_reliability(config, received)
    reliability, hit = None, np.zeros(count)
    if by_slot is not None:
        of_data = layout.data_of(by_slot[:, -layout.slots :])
        reliability, hit = of_data.min(axis=2), hit_share(of_data.reshape(count, -1))
    if truth and config.estimator == "perfect":
        data, channel = layout.data_of(received[:, -layout.slots :]), layout.mean_channel(truth.channel)
        first = track = Track(data, channel, np.full(count, truth.noise_var))
        noise_root, noise_var = np.eye(rx)[None], np.full((count, rx), truth.noise_var)
    else:
        tracker = Tracker(layout, received, None if by_slot is None else by_slot < 1)
        first = track = tracker.by_fft() if config.estimator == "psam-fft" else tracker.by_wiener()
        if truth:
            symbols = layout.data_of(truth.symbols)[:, :, 0]  # a codeword's first slot is its symbols, unchanged
            first = track = tracker.from_symbols(symbols, np.zeros(symbols.shape, np.float32), reliability)
        for _ in range(_EM_STEPS if config.estimator == "em" else 0):
            beliefs = _detect(config, _weighted(track, reliability), prior)
            track = tracker.from_symbols(beliefs.mean, beliefs.variance, reliability)
        noise_root, noise_var = tracker.noise_root, np.sum(abs(tracker.noise_root) ** 2, axis=2)

    final, initial = (np.einsum("fij,fnjt->fnit", noise_root, layout.middles(each.channel)) for each in (track, first))
    snr = config.noise_var_at_0_db * np.mean(np.mean(abs(final) ** 2, axis=(1, 3)) / noise_var, axis=1)
    selected = np.full(count, float(config.estimator in ("em", "genie")))
    snr_db = 10 * np.log10(np.maximum(snr, 1e-10))
    measured = Measured(final.astype(np.complex64), initial.astype(np.complex64), selected, snr_db, hit)
    return _weighted(track, reliability), measured


def _with_reliability(config: ReceiverConfig, received: Complex) -> tuple[Complex, Real | None]:
    """The frames with 0 for what is not finite, and each slot's reliability, or None if all are clean."""
    received, erased = erase_non_finite(received)
    suspect = suspect_frames(received)
    if erased is None and not suspect.any():
        return received, None
    erased = np.zeros(received.shape[:2], bool) if erased is None else erased
    reliability = (~erased).astype(np.float32)
    if suspect.any():
        reliability[suspect] = slot_reliability(config.layout, config.constellation, received[suspect], erased[suspect])
    return received, reliability


def _weighted(track: Track, reliability: Real | None) -> Track:
    """Scaled so that all codewords have the same noise, which scales their LLRs by their reliability."""
    if reliability is None:
        return track
    root = np.sqrt(reliability)[..., None, None]
    return Track(track.received * root, track.channel * root, track.noise_var)


def soft_bits(config: ReceiverConfig, track: Track, prior: Real | None = None) -> Real:
    """The combiner's LLRs, shaped (frames, blocks, coded bits)."""
    return config.layout.deinterleave(_detect(config, track, prior).llr, config.blocks)


def _detect(config: ReceiverConfig, track: Track, prior: Real | None) -> Posterior:
    return demap(*combine_codewords(*track, config.layout.code), config.constellation, prior)
