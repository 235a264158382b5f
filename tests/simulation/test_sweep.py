"""What `sweep` counts, and that nothing but the request decides it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rlchest import InputError, load_link
from rlchest.links.flat.link import FlatLink
from rlchest.simulation.draws import draw
from rlchest.simulation.sweep import pools
from rlchest.simulation.sweep.request import snr_list
from rlchest.simulation.sweep.results import EXACT_DB, Results
from rlchest.simulation.sweep.run import sweep
from rlchest.simulation.sweep.trials import chunk_frames

SMALL = {"blocks": 3, "block_slots": 32}
FIXTURES = Path(__file__).with_name("fixtures")


def small(estimators="lmmse,rl", snr_db=(-6, -2), **options):
    return sweep("mimo-2x4", estimators, snr_db, **{"workers": 1, **SMALL, **options})


@pytest.fixture
def scored(monkeypatch):
    """The trials that this process has run."""
    trials, score = [], pools.score
    monkeypatch.setattr(pools, "score", lambda trial: trials.append(trial) or score(trial))
    return trials


def test_a_point_is_a_plain_count_over_exactly_the_frames_asked_for():
    link = load_link("mimo-2x4", estimator="rl", **SMALL)
    noise_var, wrong, error, first, power, selected = link.noise_var(-5), [], [], [], [], []
    for chunk, frames in enumerate([32, 9]):
        drawn = draw(link, 32, np.random.default_rng([7, chunk]))
        got = link.receive(drawn.received(noise_var))
        wrong.extend((got.bits != drawn.messages)[:frames])
        error.extend(abs(got.channel - drawn.reference)[:frames] ** 2)
        first.extend(abs(got.first_channel - drawn.reference)[:frames] ** 2)
        power.extend(abs(drawn.reference[:frames]) ** 2)
        selected.extend(got.selected[:frames])
    bler = np.any(wrong, axis=2).mean()

    (point,) = small("rl", -5, frames=41, seed=7).points
    assert (point.frames, point.bit_errors) == (41, np.sum(wrong))
    assert point.frame_errors == np.any(wrong, axis=(1, 2)).sum() > 0
    assert (point.bler, point.ber, point.selected) == pytest.approx((bler, np.mean(wrong), np.mean(selected)))
    assert point.nmse_db == pytest.approx(10 * np.log10(np.sum(error) / np.sum(power)), abs=1e-4)
    assert point.first_nmse_db == pytest.approx(10 * np.log10(np.mean(first, (0, 2, 3)) / np.mean(power)), abs=1e-4)
    assert point.mse == pytest.approx(8 * np.mean(error), rel=1e-5)
    assert point.throughput == pytest.approx((1 - bler) * 3 * link.message_bits / (8 + 3 * 32))


def test_least_squares_has_the_error_of_its_closed_form():
    results = small("ls,ls:pilot_slots=16,perfect", 0, frames=640)
    short, long, perfect = results.points
    assert short.nmse_db_ci[0] < 10 * np.log10(0.5 / 8) < short.nmse_db_ci[1] < short.nmse_db_ci[0] + 0.6
    assert long.nmse_gain_db_ci[0] < 10 * np.log10(2) < long.nmse_gain_db_ci[1]
    assert (perfect.nmse_db, perfect.mse, perfect.nmse_gain_db) == (EXACT_DB, 0, None)


def test_draws_depend_on_the_seed_and_not_on_what_else_is_swept():
    alone = small("rl", -2, frames=40).points[0]
    among = small("lmmse,rl", (-6, -2), frames=40).curve("rl")[1]
    assert (alone.bit_errors, alone.mse) == (among.bit_errors, among.mse)
    assert small("rl", -2, frames=40, seed=1).points[0].mse != alone.mse


def test_a_variant_equals_the_changed_link_and_ties_with_its_twin():
    results = small("RL:reconstruct=false,rl,rl:reconstruct=true", "-6:2:4", frames=64)
    changed = small("rl", "-6:2:4", frames=64, reconstruct=False)
    assert results.curve("rl:reconstruct=false") == [
        type(point)(**vars(point) | {"estimator": "rl:reconstruct=false"}) for point in changed.points
    ]
    assert results.curve("rl")[0].mse != changed.points[0].mse
    assert results.threshold("rl").gain_db_ci["rl:reconstruct=true"] == (0, 0)


def test_an_snr_stops_at_the_first_chunk_that_gives_every_estimator_its_errors():
    results = small("lmmse,perfect", (-4, 20), errors=30, max_frames=300)
    lmmse, clean, perfect, _ = results.points
    assert (clean.frames, clean.frame_errors) == (300, 0)
    assert lmmse.frames == perfect.frames < 300
    assert perfect.frame_errors >= 30 > small("perfect", -4, frames=perfect.frames - 32).points[0].frame_errors


def test_the_numbers_are_the_same_for_any_number_of_workers(tmp_path):
    """The script has no main guard, as a user's might not."""
    script = tmp_path / "script.py"
    script.write_text(
        "import sys, rlchest\n"
        f"rlchest.sweep('mimo-2x4', 'lmmse,rl', (-6, -2), errors=40, workers=2, **{SMALL}).save('-')\n"
        "assert 'gnuradio' not in sys.modules"
    )
    (tmp_path / "json").write_bytes(subprocess.run([sys.executable, script], capture_output=True, check=True).stdout)
    assert Results.load(tmp_path / "json") == small(errors=40)


def test_a_worker_that_dies_ends_the_sweep_with_one_line(monkeypatch):
    monkeypatch.setattr(pools, "score_packed", lambda _: os._exit(9))
    with pytest.raises(InputError, match="status 9"):
        small(frames=64, workers=2)


def test_an_interrupted_sweep_does_no_trial_twice(tmp_path, scored):
    def interrupt(done):
        if done > 0.3:
            raise KeyboardInterrupt

    journal = tmp_path / "journal"
    with pytest.raises(KeyboardInterrupt):
        small(frames=100, resume=journal, progress=interrupt)
    assert 0 < len(scored) < 16
    with journal.open("a") as file:
        file.write('\n{"trial": {"li')  # as a crash leaves it
    resumed = small(frames=100, resume=journal)
    assert small(frames=100, resume=journal) == resumed
    assert len(scored) == len(set(scored)) == 16
    assert resumed == small(frames=100)


@pytest.mark.parametrize("change", [{"seed": 1}, {"fading": "rician:3"}, {"iterations": 1}, {"frames": 7}])
def test_a_journal_does_not_mislead_another_sweep(tmp_path, change):
    small(frames=8, resume=tmp_path / "journal")
    assert small(resume=tmp_path / "journal", **{"frames": 8} | change) == small(**{"frames": 8} | change)


def test_measured_channels_are_known_by_their_content(tmp_path, rng):
    path, errors = tmp_path / "h.npy", set()
    for _ in range(2):
        np.save(path, rng.normal(size=(5, 3, 2)) + 0j)
        results = small("lmmse", 0, frames=4, fading=path, resume=tmp_path / "journal")
        errors.add(results.points[0].mse)
    assert len(errors) == 2
    assert "uses 3 of its 4" in results.notes[0]


def test_a_foreign_file_is_not_taken_for_a_journal_or_for_results(tmp_path):
    path = tmp_path / "thesis"
    for text in ("words", "[1]", '{"format": "other", "version": 1, "release": ""}'):
        path.write_text(text)
        with pytest.raises(InputError, match="not a sweep's journal"):
            small(frames=1, resume=path)
        with pytest.raises(InputError, match="does not hold"):
            Results.load(path)
        assert path.read_text() == text


def test_files_of_format_1_still_open(tmp_path, scored):
    stored = Results.load(FIXTURES / "sweep-1.json")
    journal = tmp_path / "journal"
    journal.write_bytes((FIXTURES / "journal-1.jsonl").read_bytes())
    resumed = sweep(stored.link, "lmmse,perfect", (-8, 0), frames=4, workers=1, resume=journal)
    assert not scored
    assert [point.bit_errors for point in resumed.points] == [point.bit_errors for point in stored.points]
    assert stored.threshold("perfect").snr_db == pytest.approx(resumed.threshold("perfect").snr_db)


def test_results_come_back_from_json_and_a_later_format_is_refused(tmp_path):
    results, path = small("lmmse,perfect", frames=1), tmp_path / "results.json"
    results.save(path)
    assert Results.load(path) == results
    for points in ([], [vars(results.points[0]) | {"bler": "low"}]):
        path.write_text(json.dumps(results.to_dict() | {"points": points}))
        with pytest.raises(InputError, match="does not hold"):
            Results.load(path)
    path.write_text(json.dumps(results.to_dict() | {"version": 99}))
    with pytest.raises(InputError, match="upgrade"):
        Results.load(path)


def test_a_familys_sweep_changes_reach_presets_under_the_callers_own(monkeypatch):
    monkeypatch.setattr(FlatLink, "sweep_changes", {"iterations": 2, "pilot_slots": 4})
    link = small("lmmse", 0, frames=1, **{"Pilot-Slots": 6}).link
    assert (link["iterations"], link["pilot_slots"]) == (2, 6)
    assert sweep(load_link("mimo-2x4", **SMALL), "lmmse", 0, frames=1, workers=1).link["iterations"] == 8


def test_a_threshold_that_rests_on_no_errors_is_called_rough():
    assert "no errors for perfect" in small("perfect", (-10, 20), frames=8).notes[0]
    assert not small("perfect", (-10, -3, 20), frames=96).notes


def test_large_links_are_drawn_a_frame_at_a_time():
    assert [chunk_frames(load_link(name)) for name in ("mimo-2x4", "mimo-4x4", "massive-64x64")] == [32, 32, 1]


@given(st.integers(-300, 300), st.integers(0, 40), st.integers(1, 15))
def test_a_range_of_snrs_includes_its_end_either_way(start, steps, step):
    tenths = range(start, start + steps * step + 1, step)
    wanted = [each / 10 for each in tenths]
    assert snr_list(f"{wanted[0]}:{wanted[-1]}:{step / 10}") == wanted
    assert snr_list(f"{wanted[-1]}:{wanted[0]}:{-step / 10}") == wanted
