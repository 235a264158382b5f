"""A part of a file never replaces a file that has content."""

import os
from pathlib import Path

import pytest

from rlchest.recordings.atomic import OutputFiles


@pytest.fixture
def late(sent):
    """The recording ``late``, which has missed the first bursts."""
    samples = Path("heard.sigmf-data").read_bytes()
    Path("late.sigmf-data").write_bytes(samples[len(samples) // 64 * 32 :])
    Path("late.sigmf-meta").write_bytes(Path("heard.sigmf-meta").read_bytes())


def test_each_weak_retry_goes_beside_and_a_whole_one_replaces(run, sent, late):
    Path("got.jpg").write_text("older")
    for name in ("got.partial.jpg", "got.partial-2.jpg"):
        outcome = run("rx late -o got.jpg --json --threads 1", status=1)
        assert (outcome.json["output"], Path("got.jpg").read_text()) == (name, "older")
        assert f"bytes to {name}" in outcome.err
        assert Path(name).read_bytes()[-1000:] == sent[-1000:]
    assert run("rx heard -o got.jpg --json --threads 1").json["output"] == "got.jpg"
    assert Path("got.jpg").read_bytes() == sent


def test_a_part_takes_the_place_of_an_empty_file(run, sent, late):
    Path("got").touch()
    run("rx late -o got --threads 1", status=1)
    assert Path("got").read_bytes()[-1000:] == sent[-1000:]


@pytest.mark.parametrize("visible", [False, True])
@pytest.mark.parametrize("name", ["link", "n" * 255])
def test_a_part_finds_a_place_beside_a_symlinks_target_and_a_longest_name(name, visible, tmp_path):
    (target := tmp_path / "folder" / name).parent.mkdir()
    target.write_text("older")
    (tmp_path / name).symlink_to(target)
    output = OutputFiles(tmp_path / name, visible=visible)
    output.files[0].write(b"part")
    output.keep(whole=False)
    assert (target.read_text(), Path(*output.paths).read_text(), len(os.listdir(target.parent))) == ("older", "part", 2)
