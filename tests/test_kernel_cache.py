"""The kernel cache, when it is empty, damaged or cannot be written."""

import importlib.util
import sys

import numba
import pytest

from rlchest.runtime import QUIET_COMPILE, kernel_cache


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Imports a kernel afresh and calls it. Gives whether it came from the cache, and what was said."""
    source = tmp_path / "doubling.py"
    source.write_text("from rlchest.runtime.jit import kernel\n@kernel\ndef double(x):\n    return 2 * x\n")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def run():
        monkeypatch.setenv(QUIET_COMPILE, "")
        kernel_cache._say.cache_clear()
        spec = importlib.util.spec_from_file_location("doubling", source)
        monkeypatch.setitem(sys.modules, "doubling", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        assert (module.double(21), module.double(0.25)) == (42, 0.5)
        return not module.double.dispatcher.stats.cache_misses, capsys.readouterr().err

    return run


def test_compiling_is_announced_once_and_loading_is_not(run):
    cached, said = run()
    assert (cached, said.count("\n"), "compiling" in said) == (False, 1, True)
    assert run() == (True, "")


def zeros_in_the_code(data):
    start = max(data.find(b"ELF"), 0) + 64
    return data[:start] + bytes(512) + data[start + 512 :]


@pytest.mark.parametrize(
    ("files", "damage"),
    [("*.nbi", lambda data: b""), ("*.nbc", lambda data: data[: len(data) // 2]), ("*.nbc", zeros_in_the_code)],
)
def test_a_damaged_cache_is_compiled_again_and_mended(files, damage, run, tmp_path):
    run()
    for file in tmp_path.rglob(files):
        file.write_bytes(damage(file.read_bytes()))
    assert not run()[0]
    assert run() == (True, "")


@pytest.mark.parametrize("filled", [False, True])
def test_with_nowhere_to_write_it_reads_what_is_there_or_compiles(filled, run, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    if filled:
        run()
    monkeypatch.setattr(numba.core.caching.tempfile, "TemporaryFile", refuse)  # how Numba tries a folder
    cached, said = run()
    assert (cached, said.count("NUMBA_CACHE_DIR")) == (filled, not filled)


def test_an_edit_to_a_callee_or_to_the_kernel_counts_from_the_next_import(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(factor, term):
        start = "from rlchest.runtime.jit import kernel\n"
        (tmp_path / "callee.py").write_text(f"{start}@kernel\ndef scale(x):\n    return {factor} * x\n")
        caller = f"{start}from callee import scale\n@kernel\ndef line(x):\n    return scale(x) + {term}\n"
        (tmp_path / "caller.py").write_text(caller)

    def imported():
        for name in ("callee", "caller"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        return importlib.import_module("caller").line

    write(2, 1)
    old = imported()
    write(2, 5)  # before its first call, which must not store the old code as that of the new file
    assert (old(10), imported()(10)) == (21, 25)
    write(3, 5)
    assert imported()(10) == 35
