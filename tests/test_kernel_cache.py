"""The kernel cache, when it is empty, stale, damaged or cannot be written. Each test copies a part of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rlchest

PACKAGE = Path(rlchest.__file__).parent
KERNEL = "from rlchest.runtime.jit import kernel\n"
CALL = "from rlchest.caller import line; print(line(10), not line.dispatcher.stats.cache_misses)"
# Root may write anywhere, so the system call that makes a file is made to refuse.
READ_ONLY = """
import os, sys
def refuse(event, arguments):
    if event == "open" and str(arguments[0]).startswith({!r}) and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        raise PermissionError
sys.addaudithook(refuse)
"""


@pytest.fixture
def package(tmp_path):
    copy = tmp_path / "site" / "rlchest"
    shutil.copytree(PACKAGE / "runtime", copy / "runtime", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(PACKAGE / "errors.py", copy)
    (copy / "__init__.py").touch()
    (copy / "constants.py").write_text("TERM = 1\n")
    (copy / "callee.py").write_text(f"{KERNEL}@kernel\ndef scale(x):\n    return 2 * x\n")
    imports = "from rlchest.callee import scale\nfrom rlchest.constants import TERM\n"
    (copy / "caller.py").write_text(f"{KERNEL}{imports}@kernel\ndef line(x):\n    return scale(x) + TERM\n")
    return copy


def run(package, first=""):
    """The kernel's result, whether it came from the cache, and what was said."""
    root = package.parents[1]
    names = {"PATH": os.defpath, "PYTHONPATH": str(package.parent), "XDG_CACHE_HOME": str(root / "home")}
    command = [sys.executable, "-B", "-c", first + CALL]
    done = subprocess.run(command, env=names | {"TMPDIR": str(root)}, capture_output=True, text=True, check=True)
    result, cached = done.stdout.split()
    return int(result), cached == "True", done.stderr


def test_compiling_is_announced_once_and_loading_is_not(package):
    result, cached, said = run(package)
    assert (result, cached, said.count("\n"), "compiling" in said) == (21, False, 1, True)
    assert run(package) == (21, True, "")


def test_an_edit_to_a_callee_or_to_an_imported_constant_counts_and_the_old_kernels_go(package):
    run(package)
    (package / "constants.py").write_text("TERM = 5\n")
    assert run(package)[:2] == (25, False)
    (package / "callee.py").write_text(f"{KERNEL}@kernel\ndef scale(x):\n    return 3 * x\n")
    assert run(package)[:2] == (35, False)
    assert len(list(package.rglob("*.nbc"))) == 1


def test_an_upgrade_under_a_running_program_does_not_file_old_code_as_new(package):
    upgrade = f"import rlchest.caller; open({str(package / 'constants.py')!r}, 'w').write('TERM = 50'); "
    assert (run(package, upgrade)[0], run(package)[0]) == (21, 70)


def zeros_in_the_code(data):
    start = max(data.find(b"ELF"), 0) + 64
    return data[:start] + bytes(512) + data[start + 512 :]


@pytest.mark.parametrize(
    ("files", "damage"),
    [("*.nbi", lambda data: b""), ("*.nbc", lambda data: data[: len(data) // 2]), ("*.nbc", zeros_in_the_code)],
)
def test_a_damaged_cache_is_compiled_again_and_mended(files, damage, package):
    run(package)
    for file in package.rglob(files):
        file.write_bytes(damage(file.read_bytes()))
    assert run(package)[:2] == (21, False)
    assert run(package) == (21, True, "")


@pytest.mark.parametrize("filled", [False, True])
def test_a_read_only_package_is_cached_in_the_home_starting_from_what_it_holds(filled, package):
    if filled:
        run(package)
    read_only = READ_ONLY.format(str(package))
    assert run(package, read_only)[:2] == (21, filled)
    assert run(package, read_only) == (21, True, "")


def test_with_nowhere_to_write_it_compiles_and_says_so(package):
    result, cached, said = run(package, READ_ONLY.format("/"))
    assert (result, cached, said.count("NUMBA_CACHE_DIR")) == (21, False, 1)
