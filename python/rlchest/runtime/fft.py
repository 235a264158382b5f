"""``scipy.fft``, imported at its first use: that takes a tenth of a second, which many commands need not spend."""

from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    import scipy.fft

    globals()[name] = found = getattr(scipy.fft, name)
    return found
