"""`sweep`: error rates against SNR, with every estimator on the same random frames."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from rlchest import __version__
from rlchest.arguments import explains_wrong_types
from rlchest.errors import InputError, whole
from rlchest.links.catalogue import DEFAULT_PRESET
from rlchest.links.link import Link
from rlchest.runtime.threads import usable_cores
from rlchest.simulation.channels.pulses import Pulses
from rlchest.simulation.sweep.journal import Journal
from rlchest.simulation.sweep.pools import open_pool
from rlchest.simulation.sweep.request import Variant, snr_list, swept_link, target_of, variants
from rlchest.simulation.sweep.results import Results
from rlchest.simulation.sweep.schedule import Tally, run_trials
from rlchest.simulation.sweep.summary import point_of, rough_thresholds, thresholds_of
from rlchest.simulation.sweep.trials import OwnCode, Trial, chunk_frames, drawn_for, fingerprint, joined

DEFAULT_ERRORS = 100  # failed frames; they put an error rate within about a quarter of its value
DEFAULT_TARGET = "bler=0.1"
_MAX_CHUNKS = 128


@explains_wrong_types
def sweep(
    link: str | Path | Mapping[str, Any] | Link = DEFAULT_PRESET,
    estimators: Variant | Iterable[Variant] | None = None,
    snr_db: str | float | Iterable[float] = (),
    *,
    frames: int | None = None,
    errors: int | None = None,
    max_frames: int | None = None,
    fading: str | Path | None = None,
    pulses: str | float | None = None,
    seed: int = 0,
    target: str | float = DEFAULT_TARGET,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: str | Path | None = None,
    progress: Callable[[float], None] | None = None,
    **changes: Any,
) -> Results:
    """Simulate ``link``, with ``changes`` to its fields, for each estimator at each SNR.

    An estimator may carry changes of its own, as in ``"rl-em:passes=3"``. It may also be a callable of your own
    (docs/reference/own-estimator.md), or a pair of one and its changes, as in ``(mine, {"passes": 3})``.

    ``pulses`` adds interference: ``"20:0.1"`` is 20 dB over the signal, 10% of the time (docs/methods/interference.md).

    Each point gets exactly ``frames`` frames. Without that, an SNR ends once every estimator has ``errors`` failed
    frames, or at ``max_frames``.

    The work runs on ``workers`` processes (by default one a core), or on the Dask cluster at ``scheduler``; the
    numbers are the same either way. Finished work is added to the file ``resume``, and what that holds is not done
    again. ``progress`` is called with the share done.

    >>> results = sweep("mimo-2x4", ["lmmse", "perfect"], [-6, -2], frames=32, workers=1)
    >>> results.threshold("perfect").gain_db["lmmse"] > 0
    True
    """
    base = swept_link(link, changes)
    links, snrs, (metric, rate) = variants(base, estimators), snr_list(snr_db), target_of(target)
    size, seed, fading = chunk_frames(base), whole("seed", seed, 0), None if fading is None else str(fading)
    pulses = str(pulses) if Pulses.parse(pulses) else None
    limits = _limits(frames, errors, max_frames, size)
    if workers is not None and scheduler is not None:
        raise InputError("a scheduler brings its own workers; give workers or a scheduler, not both")
    workers = usable_cores() if workers is None else whole("workers", workers)

    first = Trial(base, fading, fingerprint(fading), seed, 0.0, 0, size, size, pulses=pulses)
    firsts = [_with_link(first, each, for_workers=workers > 1 or scheduler is not None) for each in links.values()]
    notes = _antenna_notes(firsts)
    tallies = [Tally([each._replace(snr_db=snr) for each in firsts], *limits) for snr in snrs]
    with open_pool(workers, scheduler) as pool:
        journal = Journal(resume)
        if run_trials(tallies, pool, journal, progress or (lambda _: None)) and journal.release != __version__:
            notes.append(f"some frames were simulated by gr-rlchest {journal.release}, before an interrupt")

    scores = {
        name: {snr: joined([chunk[n] for chunk in tally.counted]) for snr, tally in zip(snrs, tallies, strict=True)}
        for n, name in enumerate(links)
    }
    baseline = next(iter(scores.values()))
    points = tuple(point_of(name, links[name], snr, scores[name][snr], baseline[snr]) for name in links for snr in snrs)
    thresholds = thresholds_of(links, scores, metric, rate)
    notes += rough_thresholds(points, thresholds)
    return Results(base.to_dict(), fading, seed, (metric, rate), points, thresholds, tuple(notes), pulses)


def _with_link(trial: Trial, link: Link, for_workers: bool) -> Trial:
    own = None if link.own_estimator is None else OwnCode.of(link.own_estimator, for_workers=for_workers)
    return trial._replace(link=link.replace(estimator=link.estimator), own=own)


def _limits(frames: int | None, errors: int | None, max_frames: int | None, size: int) -> tuple[int, int | None]:
    """The most frames at an SNR, and the failed frames that end it sooner."""
    if frames is None:
        most = _MAX_CHUNKS * size if max_frames is None else whole("max_frames", max_frames)
        return most, DEFAULT_ERRORS if errors is None else whole("errors", errors)
    if errors is not None or max_frames is not None:
        raise InputError("a fixed count of frames cannot also stop on errors; give the most frames instead")
    return whole("frames", frames), None


def _antenna_notes(trials: Iterable[Trial]) -> list[str]:
    """Drawing a frame also refuses a fading that the link cannot use, before any worker starts."""
    notes = []
    for trial in trials:
        has, wants = drawn_for(trial._replace(chunk_frames=1)).signal.shape[-1], trial.link.rx_antennas
        if has < wants:
            notes.append(f"{trial.fading} has {has} receive antennas, so the link uses {has} of its {wants}")
    return list(dict.fromkeys(notes))
