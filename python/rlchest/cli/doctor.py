"""``gr-rlchest doctor``. Each check runs in a process of its own, since a broken import may crash."""

import argparse
import sys
from collections.abc import Iterator
from typing import NamedTuple

from rlchest.cli.setup.installation import (
    ENTRIES,
    GTK,
    INSTALL_GNURADIO,
    INSTALL_GTK,
    PACKAGE,
    ask,
    block_folders,
    companion_python,
    shipped_folder,
)
from rlchest.errors import InputError, printable

_PACKAGES = {
    "numpy": "numpy",
    "scipy.fft": "scipy",
    "numba": "numba",
    "matplotlib": "matplotlib",
    "rich": "rich",
    "cloudpickle": "cloudpickle",
    "h5py": "h5py",
    "zmq": "pyzmq",
}
_NUMPY = "import numpy; print(numpy.__version__)"
_GNURADIO = "from gnuradio import gr; print(gr.version())"
_REGISTER = "run 'gr-rlchest companion --register', or open Companion with 'gr-rlchest companion'"


class Finding(NamedTuple):
    verdict: str  # ok; note, if the commands still work; or fault
    text: str
    cure: str = ""


def configure(parser: argparse.ArgumentParser) -> None:
    pass


def run(args: argparse.Namespace) -> int:
    verdicts = set()
    for finding in _findings():
        cure = f"\n      cure: {printable(finding.cure)}" * bool(finding.cure)
        print(f"{finding.verdict:6}{printable(finding.text)}{cure}", flush=True)
        verdicts.add(finding.verdict)
    return int("fault" in verdicts)


def _findings() -> Iterator[Finding]:
    yield Finding("ok", f"Python {sys.version.split()[0]} at {sys.executable}")
    for module, package in _PACKAGES.items():
        worked, answer = ask(sys.executable, f"import {module}, importlib.metadata as m; print(m.version('{package}'))")
        cure = f"{sys.executable} -m pip install {package}"
        yield Finding("ok", f"{package} {answer}") if worked else Finding("fault", f"{package}: {answer}", cure)
    yield _kernel()
    try:
        python = companion_python()
    except InputError:
        python = None
    faults = list(_gnuradio(python))
    yield from faults
    if python and all(finding.verdict == "ok" for finding in faults):
        yield from _companion(python)


def _kernel() -> Finding:
    code = f"import sys; sys.path.append({str(PACKAGE.parent)!r}); import {__name__} as doctor; doctor.run_kernel()"
    worked, answer = ask(sys.executable, code)
    if not worked:
        cure = "mend any other fault first; if this one stays, make the venv afresh"
        return Finding("fault", f"a kernel does not run: {answer}", cure)
    if answer == "nowhere":
        text = "a kernel runs, but none can be saved, so each run compiles those that are not cached"
        return Finding("note", text, "set NUMBA_CACHE_DIR to a folder that you can write to")
    return Finding("ok", f"a kernel runs, and is cached in {answer}")


def run_kernel() -> None:
    """Resample a constant, and print the folder of the kernels' cache."""
    import numpy as np

    from rlchest.runtime import kernel_cache
    from rlchest.waveform.dsp import resample

    level = resample.Resampler(2, np.zeros(1)).push(np.ones((1, 256), np.complex64))[0, -1]
    if not abs(level - 1) < 1e-3:
        raise ArithmeticError(f"it gave {level} in place of 1")
    print(kernel_cache.cache_folder() if kernel_cache.is_lasting() else "nowhere")


def _gnuradio(python: str | None) -> Iterator[Finding]:
    if not ask(sys.executable, "import gnuradio; assert gnuradio.__file__")[0]:
        if not python:
            yield Finding("fault", "GNU Radio is not installed; only the library and sweeps work", INSTALL_GNURADIO)
        else:
            cure = f"make a venv with '{python} -m venv --system-site-packages DIR', and install gr-rlchest there"
            yield Finding(
                "fault", f"wrong interpreter: GNU Radio belongs to {python}, and this one cannot see it", cure
            )
        return
    # -I leaves out the user's own packages, so this is the NumPy that came with GNU Radio.
    ours, theirs = ask(sys.executable, _NUMPY), ask(python or sys.executable, _NUMPY, isolated=True)
    if ours[0] and theirs[0] and ours[1].split(".")[0] != theirs[1].split(".")[0]:
        cure = f"{sys.executable} -m pip install 'numpy=={theirs[1].split('.')[0]}.*'"
        yield Finding(
            "fault", f"NumPy mismatch: GNU Radio was built for {theirs[1]}, and this Python has {ours[1]}", cure
        )
    elif not ask(sys.executable, "import pmt; pmt.intern")[0]:
        cure = f"{sys.executable} -m pip uninstall pmt"
        yield Finding("fault", "pmt is not GNU Radio's; the package of that name on PyPI is unrelated", cure)
    elif not (version := ask(sys.executable, _GNURADIO))[0] or not version[1].lstrip("v").startswith("3.10"):
        yield Finding("fault", f"GNU Radio 3.10 is needed, and importing it gave: {version[1]}", INSTALL_GNURADIO)
    else:
        yield Finding("ok", f"GNU Radio {version[1]}")


def _companion(python: str) -> Iterator[Finding]:
    if not ask(python, GTK)[0]:
        yield Finding("note", "Companion cannot open its window without GTK", INSTALL_GTK)
    ours = {entry.name: entry.read_bytes() for entry in shipped_folder("grc").glob(ENTRIES)}
    listed = {entry.name: entry.read_bytes() for folder in block_folders(python) for entry in folder.rglob(ENTRIES)}
    if not listed:
        yield Finding("note", "the blocks are not on Companion's path", _REGISTER)
        return
    if listed != ours:
        yield Finding("fault", "Companion lists the blocks of another version of gr-rlchest", _REGISTER)
    worked, answer = ask(python, "from gnuradio import rlchest; rlchest.receiver")
    if worked:
        yield Finding("ok", f"Companion lists the blocks, and {python} imports them")
    else:
        yield Finding("fault", f"Companion lists the blocks, but {python} cannot import them ({answer})", _REGISTER)
