"""``gr-rlchest reproduce``: every paper runs, and the verdicts follow from the figures."""

import json

import pytest

from rlchest.cli.main import main
from rlchest.simulation.papers import beats_claim, gain_claim, paper_names
from rlchest.simulation.sweep.results import Results
from rlchest.simulation.sweep.run import sweep


@pytest.mark.parametrize("paper", paper_names())
def test_a_quick_run_draws_the_figures_and_judges_nothing(tmp_path, capsys, paper):
    assert main(["reproduce", paper, "--quick", "--json", "-o", str(tmp_path)]) == 0
    claims = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)["papers"][paper]
    table = (tmp_path / f"{paper}-claims.md").read_text()
    assert claims
    assert all(each["claim"] in table and each["measured"] and each["holds"] is None for each in claims)
    assert list(tmp_path.glob(f"{paper}-*.png"))
    assert all(Results.load(each).points for each in tmp_path.glob("*.json"))
    assert not list(tmp_path.glob("*.jsonl"))


def test_verdicts_follow_the_gain():
    names = "lmmse,perfect,lmmse:revisits=0"
    results = sweep("mimo-2x4", names, "-8:2:2", frames=96, workers=1, blocks=2, block_slots=64)
    assert gain_claim("", results, "perfect", "lmmse", at_least=1).holds is True
    assert gain_claim("", results, "perfect", "lmmse", at_least=3).holds is False
    assert beats_claim("", results, "perfect", "lmmse").holds is True
    assert beats_claim("", results, "lmmse", "perfect").holds is False
    assert beats_claim("", results, "lmmse", "lmmse:revisits=0").holds is False


def test_an_unknown_paper_is_refused_before_any_work(tmp_path, capsys):
    assert main(["reproduce", "jeon", "kim-mim", "-o", str(tmp_path / "out")]) == 2
    assert "did you mean 'kim-min'" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
