"""Estimators of one's own in sweeps."""

import importlib
import json
import runpy
import subprocess
import sys
import threading

import pytest

from rlchest import InputError
from rlchest.simulation.sweep import pools
from rlchest.simulation.sweep.results import Results
from rlchest.simulation.sweep.run import sweep

SMALL = {"snr_db": -3, "frames": 6, "blocks": 2, "block_slots": 32}
SCRIPT = f"""
import functools, sys, helper_of_mine, rlchest

@functools.cache
def factor():
    return 0.8

def shrunk(seen):
    return factor() * seen.channel

def scaled(by):
    return lambda seen: by * seen.channel

helper_of_mine.GAIN = 1.2
estimators = ["lmmse", shrunk, scaled(0.5), scaled(0.7), helper_of_mine.raised]
for workers in (1, 2):
    rlchest.sweep("mimo-2x4", estimators, workers=workers, **{SMALL}).save(f"{{workers}}.json")
"""
HELPER = "GAIN = 1.1\ndef raised(seen):\n    return GAIN * seen.channel\n"


def small(estimators, **options):
    return sweep("mimo-2x4", estimators, **{"workers": 1, **SMALL, **options})


def test_a_scripts_functions_and_closures_give_the_same_numbers_on_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "helper_of_mine.py").write_text(HELPER)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    alone, pooled = (Results.load(tmp_path / f"{workers}.json") for workers in (1, 2))
    assert alone == pooled
    assert alone.estimators == ["lmmse", "shrunk", "<lambda>", "<lambda>-2", "raised"]
    assert len({point.mse for point in alone.points}) == 5


def test_a_journal_holds_no_code_and_serves_only_the_same_function(tmp_path, monkeypatch):
    scored, score, journal = [], pools.score, tmp_path / "journal"
    monkeypatch.setattr(pools, "score", lambda trial: scored.append(trial) or score(trial))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imported(text):
        (tmp_path / "helper_of_mine.py").write_text(text)
        monkeypatch.delitem(sys.modules, "helper_of_mine", raising=False)
        importlib.invalidate_caches()
        return importlib.import_module("helper_of_mine").raised

    def as_script(text):
        (tmp_path / "script.py").write_text(text)
        return runpy.run_path(tmp_path / "script.py")["raised"]

    for load in (as_script, imported):
        scored.clear()
        function = load(HELPER)
        first = small(function, resume=journal)
        assert small(function, resume=journal) == first
        assert len(scored) == 1
        for edit in (("1.1", "1.3"), ("GAIN *", "-GAIN *")):
            assert small(load(HELPER.replace(*edit)), resume=journal).points[0].mse > first.points[0].mse
    sys.modules.pop("helper_of_mine")
    digests = {json.loads(line)["trial"]["own"] for line in journal.read_text().splitlines()[1:]}
    assert [len(bytes.fromhex(digest)) for digest in digests] == [16] * 6


def test_labels_never_hide_another_estimator_and_changes_apply():
    def lmmse(seen):
        return seen.channel

    results = small([lmmse, "lmmse", (lmmse, {"pilot_slots": 16}), "lmmse:pilot_slots=16"])
    assert results.estimators == ["lmmse-2", "lmmse", "lmmse-2:pilot_slots=16", "lmmse:pilot_slots=16"]
    own, built_in, own_long, built_in_long = (point.mse for point in results.points)
    assert (own, own_long) == pytest.approx((built_in, built_in_long), rel=1e-4)
    assert small(None, estimator=lmmse).estimators == ["lmmse", "lmmse-2", "perfect"]


def test_what_cannot_be_pickled_runs_on_one_worker_only():
    lock = threading.Lock()

    def guarded(seen):
        with lock:
            return seen.channel

    assert small(guarded).points[0].frames == 6
    with pytest.raises(InputError, match=r"guarded cannot be sent to a worker.*lock"):
        small(guarded, workers=2)
