"""The file from which an interrupted sweep resumes: a header, then a line of JSON for each finished trial."""

import json
from pathlib import Path

import numpy as np

from rlchest import __version__
from rlchest.errors import InputError
from rlchest.recordings.atomic import is_stream, replacing
from rlchest.simulation.sweep.trials import Scores, Trial

_FORMAT, _VERSION = "gr-rlchest sweep journal", 1
_HEADER = json.dumps({"format": _FORMAT, "version": _VERSION, "release": __version__})


class Journal:
    """Each line records everything that its scores depend on, so several sweeps can safely share one file."""

    def __init__(self, path: str | Path | None) -> None:
        """Without a path, nothing is kept."""
        self.path = None if path is None else Path(path)
        self.earlier: dict[Trial, Scores] = {}
        self.release = __version__  # that began the file
        if self.path is None:
            return
        if is_stream(self.path):
            raise InputError(f"a sweep cannot resume from {path}; name an ordinary file")
        if self.path.is_file() and self.path.stat().st_size:
            self._read(self.path)
        else:
            with replacing(self.path) as file:
                file.write(_HEADER.encode())

    def record(self, trial: Trial, scores: Scores) -> None:
        if self.path is None:
            return
        entry = {
            "trial": trial.to_dict(),
            "scores": {name: values.tolist() for name, values in scores._asdict().items()},
        }
        with self.path.open("a") as file:
            if not file.tell():  # someone has removed the file
                file.write(_HEADER)
            # The newline comes first, so that a line cut short by a crash spoils no other.
            file.write("\n" + json.dumps(entry))

    def _read(self, path: Path) -> None:
        with path.open("rb") as file:
            try:
                header = json.loads(file.readline(1024))
                kind, version, self.release = header["format"], header["version"], header["release"]
            except (ValueError, TypeError, KeyError, RecursionError):
                kind = None
            if kind != _FORMAT:
                raise InputError(f"{path} is not a sweep's journal; remove it or name another file")
            if version != _VERSION:
                raise InputError(f"{path} has format version {version}, from a later release; upgrade gr-rlchest")
            for line in file:
                try:
                    entry = json.loads(line)
                    trial = Trial.from_dict(entry["trial"])
                    self.earlier[trial] = Scores(**{name: np.array(each) for name, each in entry["scores"].items()})
                except (ValueError, TypeError, KeyError, AttributeError):
                    continue  # a damaged line's trial is run again
