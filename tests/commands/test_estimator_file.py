"""``--estimator FILE.py:NAME``, and that nothing else loads code."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SWEEP = "sweep --set blocks=2 --set block_slots=32 --snr=-3 --frames 4 --json --workers 1 --estimator"
MINE = """from pathlib import Path
Path("loaded").touch()
GAIN = 2

def same(seen):
    print("passes", seen.passes)
    return seen.channel

def broken(seen):
    return seen.channel.reshape(7, 11)
"""


@pytest.fixture(autouse=True)
def mine(run):
    Path("mine.py").write_text(MINE)


def test_a_sweep_takes_a_file_with_changes(run):
    own, lmmse = run(SWEEP, "mine.py:same:pilot_slots=16,lmmse:pilot_slots=16").json["points"]
    assert own["estimator"] == "same:pilot_slots=16"
    assert own["mse"] == pytest.approx(lmmse["mse"], rel=1e-4)


def test_rx_takes_a_file_and_keeps_its_prints_out_of_the_output(run, sent):
    """In a process of its own, where the workers are forked."""
    line = "rx heard -o - --threads 2 --estimator mine.py:same --record again"
    done = subprocess.run([sys.executable, "-m", "rlchest", *line.split()], capture_output=True, check=True)
    assert done.stdout == sent
    assert b"(mimo-2x4, same)" in done.stderr
    assert run("rx again -o out --threads 1 --json").json["estimator"] == "rl-em"


@pytest.mark.parametrize("command", [SWEEP, "rx heard -o out --threads 1 --estimator"], ids=["sweep", "rx"])
def test_each_mistake_is_one_line(run, sent, command):
    Path("syntax.py").write_text("x = 1\ndef f(:\n")
    Path("imports.py").write_text("\n\nimport no_such_package\n")
    Path("exits.py").write_text("raise SystemExit(0)\n")
    for given, message in {
        "absent.py:f": "absent.py: No such file",
        "mine.py": "write mine.py:NAME",
        "mine.py:sane": "mine.py: unknown estimator 'sane'; did you mean 'same'?",
        "mine.py:GAIN": "GAIN is of type int",
        "mine.py:broken": "mine.py, line 10: ValueError: cannot reshape",
        "syntax.py:f": "syntax.py, line 2: SyntaxError",
        "imports.py:f": "imports.py, line 3: ModuleNotFoundError",
        "exits.py:f": "exits.py, line 1: SystemExit",
    }.items():
        (line,) = run(command, given, status=2).err.splitlines()
        assert message in line
    assert not Path("out").exists()


@pytest.mark.parametrize("key", ["estimator", "own_estimator"])
def test_neither_metadata_nor_a_link_file_nor_a_setting_loads_code(run, sent, key):
    meta = json.loads(Path("heard.sigmf-meta").read_text())
    (link,) = (value for value in meta["global"].values() if isinstance(value, dict) and "estimator" in value)
    link[key] = "mine.py:same"
    Path("edited.sigmf-meta").write_text(json.dumps(meta))
    Path("edited.sigmf-data").symlink_to("heard.sigmf-data")
    Path("link.toml").write_text(f'{key} = "mine.py:same"')
    for line in (
        "rx edited -o out",
        "rx heard -o out --link link.toml",
        f"rx heard -o out --set {key}=mine.py:same",
        "sweep --snr 0 --link link.toml",
        f"sweep --snr 0 --estimator lmmse:{key}=mine.py",
    ):
        assert "unknown" in run(line, status=2).err
    assert not Path("loaded").exists()
