"""Text from files and flags stays text."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from rlchest.errors import printable
from rlchest.links.catalogue import load_link
from rlchest.simulation.sweep.plots import Curve, Panel, save_plot

CODES = "\x1b]0;title\x07\x9b31m\u202e\r"


def test_printable_keeps_letters_and_shows_the_rest():
    assert printable("Zoë 東\x1b[0m\n\udceb") == r"Zoë 東\x1b[0m\n\xeb"


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("rx heard --threads 1 -o got", 0),
        ("info heard", 0),
        ("rx heard --threads 1 -o {}", 0),
        ("info {}", 2),
        ("links --set name={}", 0),
    ],
)
def test_no_control_code_reaches_the_terminal(line, status, run, sent):
    meta = json.loads(Path("heard.sigmf-meta").read_text())
    meta["global"]["rlchest:link"]["name"] = CODES
    Path("heard.sigmf-meta").write_text(json.dumps(meta))
    *words, last = line.split()
    outcome = run(" ".join(words), last.format(CODES), status=status)
    shown = outcome.out + outcome.err
    assert "]0;title" in shown
    assert shown.replace("\n", "").isprintable()


@pytest.mark.filterwarnings("error")
def test_a_plot_takes_any_label(tmp_path):
    label = rf"_$\frac${CODES}" + "\udceb"
    save_plot(tmp_path / "plot.png", [Panel(label, "x", "y", [Curve(label, [0, 1], [0, 1])])])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("text", "noted"), [('name = "Zoë"', True), ('name = "Zoe"  # for Zoë', False)])
def test_a_link_file_in_a_code_page_opens_with_a_note_if_that_shows(text, noted, run):
    Path("a.toml").write_bytes(f"{text}\nblocks = 3".encode("cp1252"))
    outcome = run("links a.toml")
    assert ("save it as UTF-8" in outcome.err, "Zo\\\\xeb" in outcome.out) == (noted, noted)
    assert "blocks = 3 " in outcome.out


@pytest.mark.parametrize(
    "raw", [b"blocks = " + b"9" * 5000, b"preset = 0x" + b"f" * 5000, "blocks = 3".encode("utf-16")[:-1]]
)
def test_an_odd_link_file_is_one_line(raw, run):
    Path("a.toml").write_bytes(raw)
    assert run("links a.toml", status=2).err.count("\n") == 1


def test_a_link_is_printed_as_utf_8_in_any_locale(tmp_path):
    (path := tmp_path / "a.toml").write_bytes('name = "Zoë"'.encode())
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    path.write_bytes(subprocess.check_output([sys.executable, "-m", "rlchest", "links", path], env=ascii_only))
    assert load_link(path).name == "Zoë"
