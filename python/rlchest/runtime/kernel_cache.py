"""Where Numba caches the kernels, and the checks that it does not make itself.

Numba renews a kernel only when the kernel's own file changes, though callees and constants from other files are
compiled into it. So the cache's folder is named after the whole package's source. Numba also runs whatever it loads,
and a power cut can leave zeros inside machine code. So each kernel's files have a checksum.
"""

import atexit
import functools
import hashlib
import os
import shutil
import tempfile
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from rlchest.errors import note
from rlchest.runtime import QUIET_COMPILE

PACKAGE = Path(__file__).resolve().parents[1]
_CHECKSUM = "checksum"
_configuring = threading.RLock()
_folders: dict[Any, Path | None] = {}  # by dispatcher


def _digest(parts: Any) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]


# Taken at import, so that an upgrade under a running program cannot file its old code under the new source.
SOURCE_DIGEST = _digest(path.read_bytes() for path in sorted(PACKAGE.rglob("*.py")))


def cached_njit(function: Callable[..., Any], **options: Any) -> Any:
    """``numba.njit(cache=True)``, with a folder of the function's own. One that is damaged is emptied."""
    import numba

    with _configuring:
        _watch_compilations()
        dispatcher, folder, usual = numba.njit(**options)(function), None, numba.config.CACHE_DIR
        if root := cache_folder():
            folder = root / f"{function.__module__}.{function.__name__}"
            with suppress(OSError):
                if folder.exists() and _checksum(folder) != _stored_checksum(folder):
                    shutil.rmtree(folder)
            numba.config.CACHE_DIR = str(folder)  # Numba reads it only here
            with suppress(RuntimeError):  # the folder could not be made after all
                dispatcher = numba.njit(cache=True, **options)(function)
            numba.config.CACHE_DIR = usual
        _folders[dispatcher] = folder
        return dispatcher


@functools.cache
def cache_folder() -> Path | None:
    """The first place that can be written: ``$NUMBA_CACHE_DIR``, the package, the user's cache, or a scratch folder.

    It starts as a copy of what an administrator has compiled beside the package. Other versions' kernels are removed.
    """
    beside, own = PACKAGE / "__pycache__" / "kernels", f"rlchest-{_digest([os.fsencode(PACKAGE)])}"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [Path(given, own)] if (given := os.environ.get("NUMBA_CACHE_DIR")) else []
    for place in (*places, beside, Path(home, own), None):
        with suppress(OSError):
            folder = (place or _scratch_folder()) / SOURCE_DIGEST
            if not folder.exists():
                folder.mkdir(parents=True, exist_ok=True)
                for other in set(folder.parent.iterdir()) - {folder}:
                    shutil.rmtree(other, ignore_errors=True)
                if place not in (*places, beside) and (beside / SOURCE_DIGEST).is_dir():
                    shutil.copytree(beside / SOURCE_DIGEST, folder, copy_function=shutil.copyfile, dirs_exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def is_lasting() -> bool:
    """Whether what is compiled now will be there for the next run."""
    return cache_folder() is not None and not _scratch_folder.cache_info().currsize


@functools.cache
def note_unsaved() -> None:
    note("cannot save the kernels, so each run compiles them; set NUMBA_CACHE_DIR to a writable folder")


@functools.cache
def _scratch_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="rlchest-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _checksum(folder: Path) -> str:
    checksum = 0
    for path in sorted(folder.glob("*/*.nb[ic]")):
        checksum = zlib.crc32(path.read_bytes(), checksum)
    return str(checksum)


def _stored_checksum(folder: Path) -> str:
    try:
        return (folder / _CHECKSUM).read_text(errors="replace")
    except FileNotFoundError:
        return "0"  # that of no files


@functools.cache
def _watch_compilations() -> None:
    """Numba tells when it starts to compile a function, and has saved it by the time that it leaves its lock."""
    from numba.core import event

    unsealed: set[Path] = set()

    class Compilations(event.Listener):
        def on_start(self, happening: Any) -> None:
            if happening.kind == "numba:compile" and happening.data["dispatcher"] in _folders:
                _announce()

        def on_end(self, happening: Any) -> None:
            if happening.kind == "numba:compile":
                unsealed.update(filter(None, [_folders.get(happening.data["dispatcher"])]))
            while happening.kind == "numba:compiler_lock" and unsealed:
                with suppress(OSError, KeyError):
                    folder = unsealed.pop()
                    (folder / _CHECKSUM).write_text(_checksum(folder))

    for kind in ("numba:compile", "numba:compiler_lock"):
        event.register(kind, Compilations())


def _announce() -> None:
    if not os.environ.get(QUIET_COMPILE):
        os.environ[QUIET_COMPILE] = "1"  # once, and not again in the processes that this one starts
        note("compiling kernels for this CPU, once; it can take minutes, and 'gr-rlchest compile' does it ahead")
    if not is_lasting():
        note_unsaved()
