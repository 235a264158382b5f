"""What a sweep found, and how it is stored."""

import csv
import dataclasses
import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rlchest.errors import InputError
from rlchest.recordings.atomic import replacing
from rlchest.simulation.sweep.intervals import Interval

_FORMAT, _VERSION = "gr-rlchest sweep", 1
EXACT_DB = -120.0  # stands for an estimate without error, since JSON has no minus infinity


@dataclass(frozen=True)
class Point:
    """One estimator at one SNR. Each ``_ci`` is a 95% confidence interval."""

    estimator: str
    snr_db: float
    frames: int
    frame_errors: int
    block_errors: int
    bit_errors: int
    bler: float
    bler_ci: Interval
    ber: float
    ber_ci: Interval
    nmse_db: float  # of the final estimate
    nmse_db_ci: Interval | None
    nmse_gain_db: float | None  # how far below that of the sweep's first estimator; None if either is exact
    nmse_gain_db_ci: Interval | None  # paired
    mse: float  # the final estimate's squared error, summed over one matrix
    throughput: float  # message bits of correct blocks per slot, pilot slots included
    throughput_ci: Interval
    selected: float  # the share of data slots that served as pilots
    selected_ci: Interval
    first_nmse_db: tuple[float, ...]  # by block: of the estimate with which it was first detected


@dataclass(frozen=True)
class Threshold:
    """The SNR at which an estimator reaches the target; None if the swept SNRs do not lie on both sides of it."""

    estimator: str
    snr_db: float | None
    snr_db_ci: Interval | None
    gain_db: dict[str, float | None]  # over each other estimator
    gain_db_ci: dict[str, Interval | None]  # paired: both estimators received the same frames


@dataclass(frozen=True)
class Results:
    link: dict[str, Any]  # as `load_link` takes it
    fading: str | None
    seed: int
    target: tuple[str, float]  # such as ("bler", 0.1)
    points: tuple[Point, ...]
    thresholds: tuple[Threshold, ...]
    notes: tuple[str, ...]
    pulses: str | None = None  # stored only if there were some

    @property
    def estimators(self) -> list[str]:
        return [threshold.estimator for threshold in self.thresholds]

    def curve(self, estimator: str) -> list[Point]:
        """An estimator's points, by rising SNR."""
        self.threshold(estimator)
        return [point for point in self.points if point.estimator == estimator]

    def threshold(self, estimator: str) -> Threshold:
        if estimator not in self.estimators:
            raise InputError(f"{estimator!r} was not swept; choose from {', '.join(self.estimators)}")
        return self.thresholds[self.estimators.index(estimator)]

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints."""
        fields = {name: value for name, value in dataclasses.asdict(self).items() if name != "pulses" or value}
        return {"format": _FORMAT, "version": _VERSION, **fields}

    def save(self, path: str | Path) -> None:
        """Write the points as CSV if the name ends in ``.csv``, and otherwise everything as JSON."""
        as_csv = str(path).lower().endswith(".csv")
        with replacing(path) as file:
            file.write((self._csv() if as_csv else json.dumps(self.to_dict(), allow_nan=False) + "\n").encode())

    @classmethod
    def load(cls, path: str | Path) -> "Results":
        """Read the JSON of this or any earlier release."""
        foreign = InputError(f"{path} does not hold a sweep's results; give the results.json that a sweep wrote")
        try:
            stored = _frozen(json.loads(Path(path).read_bytes()))
            kind, version = stored.pop("format"), stored.pop("version")
            if kind == _FORMAT and version == _VERSION:
                stored["points"] = tuple(Point(**point) for point in stored["points"])
                stored["thresholds"] = tuple(Threshold(**threshold) for threshold in stored["thresholds"])
                if stored["points"] and stored["thresholds"] and all(map(_has_numbers, stored["points"])):
                    return cls(**stored)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise foreign from None
        if kind != _FORMAT or version == _VERSION:
            raise foreign
        raise InputError(f"{path} has format version {version}, from a later release; upgrade gr-rlchest")

    def _csv(self) -> str:
        rows = [_flat(point) for point in self.points]
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue()


def _has_numbers(point: Point) -> bool:
    names = [field.name for field in dataclasses.fields(point) if field.type in (int, float)]
    return all(isinstance(getattr(point, name), int | float) for name in names)


def _flat(point: Point) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, value in vars(point).items():
        if name.endswith("_ci"):
            row[name[:-2] + "low"], row[name[:-2] + "high"] = value or (None, None)
        elif not isinstance(value, tuple):
            row[name] = value
    return row


def _frozen(value: Any) -> Any:
    """JSON's lists as tuples."""
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
