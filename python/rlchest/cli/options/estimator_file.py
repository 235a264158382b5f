"""``--estimator FILE.py:NAME``: the only way in which a command loads a user's code."""

import re
import sys
import traceback
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

from rlchest.errors import InputError, unknown
from rlchest.estimation.own import Observation

_FILE = re.compile(r"\s*((?:(?!:[\w -]+=).)*?\.py)\s*(?::(.*))?", re.IGNORECASE)  # a path ends before any :KEY=


class FileEstimator:
    """A callable of a Python file, whose errors are one line. It carries the file's text, so workers need no copy."""

    def __init__(self, path: str, name: str) -> None:
        if not name:
            raise InputError(f"{path}: no estimator is named; write {path}:NAME, where NAME is a function in it")
        try:
            self._source = Path(path).read_bytes()
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; give --estimator as FILE.py:NAME") from None
        self._path, self._folder, self.__name__ = path, str(Path(path).resolve().parent), name
        self._function()

    def __call__(self, observation: Observation) -> Any:
        function = self._function()
        try:
            return function(observation)
        except (Exception, SystemExit) as error:
            raise _one_line(self._path, error) from None

    def _function(self) -> Any:
        names = vars(_module(self._path, self._folder, self._source))
        if self.__name__ not in names:
            module = names["__name__"]
            own = [name for name, each in names.items() if callable(each) and getattr(each, "__module__", "") == module]
            cause = unknown("estimator", self.__name__, own) if own else f"it defines no function {self.__name__!r}"
            raise InputError(f"{self._path}: {cause}")
        if not callable(function := names[self.__name__]):
            raise InputError(f"{self._path}: {self.__name__} is of type {type(function).__name__}; name a function")
        return function


def split_file(text: str) -> tuple[str, str] | None:
    """``FILE.py`` and what follows its colon, or None if the text names no Python file."""
    match = _FILE.fullmatch(text)
    return match and (match[1], (match[2] or "").strip())


def estimator_from(text: str | None) -> str | FileEstimator | None:
    """What ``--estimator E`` names."""
    parts = split_file(text or "")
    return FileEstimator(*parts) if parts else text


@cache
def _module(path: str, folder: str, source: bytes) -> ModuleType:
    """Runs the file once in each process. It may import the files beside it."""
    module = ModuleType(f"rlchest_estimator_{_module.cache_info().currsize}")
    # Standard output may be carrying JSON or the received file.
    vars(module).update(__file__=path, print=partial(print, file=sys.stderr))
    sys.modules[module.__name__] = module  # dataclasses look their module up
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise _one_line(path, error) from None
    return module


def _one_line(path: str, error: BaseException) -> InputError:
    """The error, at the innermost line of the user's file that led to it."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
    line, text = lines[-1] if lines else None, str(error)
    if isinstance(error, SyntaxError) and error.filename == path:
        line, text = error.lineno, error.msg
    cause = ": ".join(filter(None, [type(error).__name__, " ".join(text.split())]))
    return InputError(f"{path}, line {line}: {cause}" if line else f"{path}: {cause}")
