"""Turns the scores of frames into a sweep's points and thresholds."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from rlchest.arrays import Real
from rlchest.links.link import Link
from rlchest.simulation.sweep.intervals import (
    Interval,
    percentile_interval,
    ratio_interval,
    resampled_crossings,
    share_interval,
)
from rlchest.simulation.sweep.results import EXACT_DB, Point, Threshold
from rlchest.simulation.sweep.trials import Scores


def point_of(estimator: str, link: Link, snr_db: float, scores: Scores, baseline: Scores) -> Point:
    frames, bits = len(scores.block_errors), link.blocks * link.message_bits
    blocks_wrong, bits_wrong = scores.block_errors / link.blocks, scores.bit_errors / bits
    bler, bler_ci = float(blocks_wrong.mean()), share_interval(blocks_wrong)
    power, peak = scores.channel_power.sum(), bits / link.slots
    own, other = (each.channel_error / each.channel_power.sum() for each in (scores, baseline))
    selected = np.clip(scores.selected, 0, 1)  # most estimators use all slots or none, and need no interval
    comparable = min(_decibels(own.sum()), _decibels(other.sum())) > EXACT_DB
    return Point(
        estimator=estimator,
        snr_db=snr_db,
        frames=frames,
        frame_errors=int(np.count_nonzero(scores.block_errors)),
        block_errors=int(scores.block_errors.sum()),
        bit_errors=int(scores.bit_errors.sum()),
        bler=bler,
        bler_ci=bler_ci,
        ber=float(bits_wrong.mean()),
        ber_ci=share_interval(bits_wrong),
        nmse_db=_decibels(own.sum()),
        nmse_db_ci=_decibel_interval(scores.channel_error, scores.channel_power),
        nmse_gain_db=_decibels(other.sum() / own.sum()) if comparable else None,
        nmse_gain_db_ci=_decibel_interval(other, own) if comparable else None,
        mse=float(scores.channel_error.mean()),
        throughput=peak * (1 - bler),
        throughput_ci=(peak * (1 - bler_ci[1]), peak * (1 - bler_ci[0])),
        selected=float(selected.mean()),
        selected_ci=share_interval(selected) if np.ptp(selected) else (float(selected[0]), float(selected[0])),
        first_nmse_db=tuple(map(_decibels, scores.first_error / power)),
    )


def thresholds_of(
    links: Mapping[str, Link], scores: Mapping[str, Mapping[float, Scores]], metric: str, target: float
) -> tuple[Threshold, ...]:
    """``scores`` is by estimator and then by rising SNR."""
    crossings = {}
    for name, link in links.items():
        errors = [each.block_errors if metric == "bler" else each.bit_errors for each in scores[name].values()]
        per_frame = link.blocks * (1 if metric == "bler" else link.message_bits)
        crossings[name] = resampled_crossings(list(scores[name]), errors, per_frame, target)
    thresholds = []
    for name, own in crossings.items():
        gains = {other: theirs - own for other, theirs in crossings.items() if other != name}
        values = {other: _value(gain) for other, gain in gains.items()}
        intervals = {other: _interval(gain) for other, gain in gains.items()}
        thresholds.append(Threshold(name, _value(own), _interval(own), values, intervals))
    return tuple(thresholds)


def rough_thresholds(points: Sequence[Point], thresholds: Sequence[Threshold]) -> list[str]:
    """A note naming the curves whose crossing is interpolated to a point with no errors, whose rate is a guess."""
    rough = []
    for each in thresholds:
        if each.snr_db is not None:
            after = [point for point in points if point.estimator == each.estimator and point.snr_db >= each.snr_db]
            if after and not after[0].bit_errors:
                rough.append(each.estimator)
    text = f"the SNR at the target rests on a point with no errors for {', '.join(rough)}; add frames or closer SNRs"
    return [text] if rough else []


def _value(resampled: Real) -> float | None:
    return None if np.isnan(resampled[0]) else float(resampled[0])


def _interval(resampled: Real) -> Interval | None:
    return None if np.isnan(resampled[0]) else percentile_interval(resampled[1:])


def _decibel_interval(top: Real, bottom: Real) -> Interval | None:
    interval = ratio_interval(top, bottom)
    return interval and (_decibels(interval[0]), _decibels(interval[1]))


def _decibels(ratio: float) -> float:
    return max(10 * math.log10(ratio), EXACT_DB) if ratio else EXACT_DB
