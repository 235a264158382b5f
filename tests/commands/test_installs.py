"""The quick parts of installing. .ci/installs makes each kind of install for real."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rlchest.cli.setup.installation import companion_python

ROOT = Path(__file__).parents[2]
needs_cmake = pytest.mark.skipif(not shutil.which("cmake"), reason="CMake is not installed")


def shell(*command, **environment):
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("GRC_BLOCKS_PATH", "PYTHONPATH", "PYTHONUSERBASE", "XDG_STATE_HOME"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


def test_registering_lets_companion_s_own_interpreter_list_and_import_the_blocks(run, home):
    findings = run("doctor").out
    assert "companion --register" in findings
    assert "ok    a kernel runs" in findings
    run("companion --register")
    assert "Companion lists the blocks, and" in run("doctor").out
    run("companion --unregister")
    assert not [path for path in home.rglob("*rlchest*") if path.is_file()]
    imports = not shell(companion_python(), "-c", "from gnuradio import rlchest; rlchest.receiver").returncode
    assert imports == (companion_python() == sys.executable)  # as it is with conda


@pytest.mark.parametrize(
    ("module", "text", "cure"),
    [
        ("numpy", "__version__ = '9.0.0'", "pip install 'numpy=="),
        ("gnuradio", "raise ImportError", "--system-site-packages"),
        ("pmt", "", "pip uninstall pmt"),
    ],
)
def test_doctor_gives_each_fault_its_cure(run, home, monkeypatch, module, text, cure):
    (home / f"{module}.py").write_text(text)
    monkeypatch.setenv("PYTHONPATH", str(home))
    findings = run("doctor", status=1).out
    assert cure in findings
    assert ("fault a kernel does not run" in findings) == (module == "numpy")


@pytest.mark.parametrize("fault", ["ValueError('dtype size changed')", "ImportError('built for NumPy 1')", None])
def test_a_broken_import_is_one_line_and_a_noisy_one_is_heard(fault, run, tmp_path, monkeypatch):
    noise = "import sys; print('Traceback (most recent call last):', file=sys.stderr)\n"
    (tmp_path / "library.py").write_text(noise + f"raise {fault}" * bool(fault))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("rlchest.cli.links.run", lambda _: __import__("library") and 0)
    said = run("links", status=2 if fault else 0).err
    sys.modules.pop("library", None)
    assert (said.count("\n"), "cannot import library" in said, "Traceback" in said) == (1, bool(fault), not fault)


def test_a_flowgraph_runs_for_a_user_without_a_home(tmp_path):
    command = sys.executable, "-m", "rlchest", "tx", __file__, "-o", tmp_path / "sent"
    done = shell(*command, HOME=str(tmp_path / "absent"))
    assert (done.returncode, sorted(os.listdir(tmp_path))) == (0, ["sent.sigmf-data", "sent.sigmf-meta"]), done.stderr


def test_every_command_starts_without_what_only_posix_has():
    code = """
import os, signal, sys
sys.modules["fcntl"] = None
del os.fork, os.O_NONBLOCK, os.O_ACCMODE, signal.SIGPIPE, signal.SIGKILL
from rlchest.cli import main
from rlchest.cli.options import recording
for name in main.COMMANDS:
    main._parser(name)
recording.refuse_overwriting("new", [], as_recording=True)
sys.exit(main.main(["links", "siso"]))
"""
    done = shell(sys.executable, "-c", code)
    assert (done.returncode, done.stderr) == (0, "")


def test_sweeps_run_without_gnu_radio_and_tx_says_what_is_missing(tmp_path):
    for module in ("gnuradio", "pmt"):
        (tmp_path / f"{module}.py").write_text(f"raise ModuleNotFoundError(name={module!r})")
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    code = "import rlchest; print(rlchest.sweep('siso', 'lmmse', [30], frames=2, workers=1).points[0].bler)"
    assert shell(sys.executable, "-c", code, PYTHONPATH=path).stdout == "0.0\n"
    refused = shell(sys.executable, "-m", "rlchest", "tx", __file__, "-o", tmp_path / "x", PYTHONPATH=path)
    assert (refused.returncode, "doctor" in refused.stderr, "Traceback" in refused.stderr) == (2, True, False)


@needs_cmake
def test_cmake_installs_the_command_the_package_and_the_entries(tmp_path):
    assert not shell("cmake", "-S", ROOT, "-B", tmp_path / "build", f"-DPYTHON_EXECUTABLE={sys.executable}").returncode
    assert not shell("cmake", "--install", tmp_path / "build", "--prefix", tmp_path / "prefix").returncode
    assert (tmp_path / "prefix/share/gnuradio/grc/blocks/rlchest_receiver.block.yml").is_file()
    next(tmp_path.glob("prefix/lib/*/*/rlchest/__main__.py")).write_text("print('the installed copy')")
    assert shell(tmp_path / "prefix/bin/gr-rlchest").stdout == "the installed copy\n"


@needs_cmake
def test_cmake_names_a_missing_dependency(tmp_path):
    shell(sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare")
    refused = shell("cmake", "-S", ROOT, "-B", tmp_path / "build", f"-DPYTHON_EXECUTABLE={tmp_path}/bare/bin/python")
    assert refused.returncode
    assert "numba>=" in refused.stderr
