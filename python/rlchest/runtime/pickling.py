"""Carries a user's function to other processes, and tells one version of it from another."""

import functools
import hashlib
import io
import site
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

_CACHED_FUNCTION: Any = type(functools.cache(len))


def pickled(thing: object) -> bytes:
    """A pickle that holds the code and globals of the user's own modules, which a worker may lack.

    Installed packages go by name. So do the user's modules, if they hold something that cannot be pickled.
    """
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for name, module in _user_modules().items() if name not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        with suppress(Exception):
            _Pickler(file := io.BytesIO()).dump(thing)
            return file.getvalue()
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return bytes(cloudpickle.dumps(thing))


def code_digest(function: object, pickle: bytes) -> str:
    """Of a function's `pickled` form, the file of its module, and those of the user's modules that are loaded."""
    home = getattr(getattr(function, "func", function), "__module__", None)
    modules = _user_modules() | ({home: sys.modules[home]} if home in sys.modules and home != "__main__" else {})
    digest = hashlib.sha256(pickle)
    for name in sorted(modules):
        with suppress(OSError):
            digest.update(Path(str(getattr(modules[name], "__file__", ""))).read_bytes())
    return digest.hexdigest()[:32]


def _user_modules() -> dict[str, ModuleType]:
    """Those loaded from Python files that belong neither to an installed package nor to this one."""
    paths = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    installed = tuple(str(Path(path, "_"))[:-1] for path in paths)  # each with its closing separator
    return {
        name: module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and name == module.__name__
        and name.partition(".")[0] not in ("rlchest", "gnuradio", "__main__")
        and (file := str(vars(module).get("__file__"))).endswith(".py")
        and not file.startswith(installed)
        and not any(folder in file for folder in ("site-packages", "dist-packages"))
    }


class _Pickler(cloudpickle.Pickler):
    """A function under ``functools.cache`` would go by name, even from a script or a notebook."""

    def reducer_override(self, thing: Any) -> Any:
        by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()} if type(thing) is _CACHED_FUNCTION else ()
        if by_value and thing.__module__ in by_value:
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
