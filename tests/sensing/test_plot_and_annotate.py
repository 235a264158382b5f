"""``plot`` and ``wifi --annotate``, on a recording whose packets are known."""

import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
import sigmf

from rlchest.cli.main import main
from rlchest.cli.session.wifi_session import WifiSession
from rlchest.errors import InputError
from rlchest.recordings import RecordingWriter, open_recording
from rlchest.recordings.segments import Segment
from rlchest.sensing.survey import Survey
from rlchest.wifi.transmitter import transmit_wifi

RATE, CENTRE, SLOT, OFFSET, SENDER = 25e6, 2.437e9, 5000, 1000, "02:00:00:00:00:07"
LENGTH = (400 + 80 * 20) * 5 / 4  # of a packet: 20 symbols, at 25 MS/s
THEIRS = {"core:sample_start": OFFSET + 7000, "core:label": "door", "lab:who": [1]}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, rng):
    """Runs a command beside ``rec``: four packets, of which number 2 is damaged, and a gap of 1 s before number 3."""
    monkeypatch.chdir(tmp_path)
    frame = b"\x08\0\0\0" + b"\xff" * 6 + bytes.fromhex(SENDER.replace(":", "")) + rng.bytes(215)
    packet = transmit_wifi(frame, 24, sample_rate=RATE, append_fcs=True)[0]
    packet = packet[np.argmax(abs(packet) > 0.05) :]
    slots = 0.003 * rng.standard_normal((4, 2 * SLOT)).view(complex)
    slots[:, 500 : 500 + len(packet)] += packet
    slots[2, 1700:2700] *= np.exp(2j * np.pi * rng.random(1000))
    with RecordingWriter("rec", channels=1, sample_rate=RATE, frequency=CENTRE) as writer:
        writer.start_segment(Segment(3 * SLOT, skipped=int(RATE)))
        writer.write(slots.reshape(1, -1))
    meta = read("rec")
    meta["global"] |= {"core:author": "Zoë", "core:offset": OFFSET}
    meta["global"]["core:extensions"] = [{"name": "lab", "version": "1.0.0", "optional": True}]
    for capture in meta["captures"]:
        capture["core:sample_start"] += OFFSET
        capture["lab:gain"] = 3
    meta["captures"][1]["core:global_index"] += OFFSET
    Path("rec.sigmf-meta").write_text(json.dumps(meta | {"annotations": [THEIRS]}))

    def run(line, status=0):
        outcome, said = main(line.split()), capsys.readouterr().err
        assert outcome == status, said
        return said

    return run


def read(name):
    return json.loads(Path(f"{name}.sigmf-meta").read_text())


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def check_annotations(name, offset, centre=CENTRE):
    """Returns the metadata without them."""
    sigmf.validate.validate(meta := read(name))
    ours = [each for each in meta["annotations"] if "core:generator" in each]
    assert [each["core:label"] for each in ours] == [f"24 Mb/s {'failed' if n == 2 else 'decoded'}" for n in range(4)]
    assert [each["core:sample_start"] - offset for each in ours] == pytest.approx(500 + SLOT * np.arange(4), abs=3)
    for each in ours:
        assert each["core:sample_count"] == pytest.approx(LENGTH, abs=1)
        assert centre - each["core:freq_lower_edge"] == each["core:freq_upper_edge"] - centre == 26.5 * 312.5e3
    return meta | {"annotations": [each for each in meta["annotations"] if each not in ours]}


@pytest.mark.parametrize("can_link", [True, False])
def test_a_new_pair_shares_the_samples_and_keeps_the_metadata(run, monkeypatch, can_link):
    def refuse(*_):
        raise OSError(errno.EXDEV, "another disk")

    if not can_link:
        monkeypatch.setattr(os, "link", refuse)
    before = files()
    for _ in range(2):
        run("wifi rec --annotate new")
        assert check_annotations("new", OFFSET) == read("rec")
    assert os.path.samefile("new.sigmf-data", "rec.sigmf-data") == can_link
    assert files() == before | {"new.sigmf-data": before["rec.sigmf-data"], "new.sigmf-meta": files()["new.sigmf-meta"]}


def test_the_input_gains_only_the_last_runs_annotations(run):
    before = read("rec")
    run("wifi rec --annotate rec")
    run("wifi rec.sigmf-data --annotate ./rec.sigmf-meta --frequency 5e9")
    assert check_annotations("rec", OFFSET) == before


def test_other_inputs_are_saved(run):
    Path("raw.cf32").write_bytes(samples := files()["rec.sigmf-data"])
    run("wifi raw.cf32 --rate 25e6 --annotate new")
    check_annotations("new", 0, centre=0)
    meta = read("rec")
    meta["global"]["core:trailing_bytes"] = 3
    Path("rec.sigmf-meta").write_text(json.dumps(meta))
    Path("rec.sigmf-data").write_bytes(samples + b"end")
    run("wifi rec --annotate new")
    saved = check_annotations("new", 0)
    assert files()["new.sigmf-data"] == samples
    assert saved["annotations"] == [THEIRS | {"core:sample_start": 7000}]
    assert (saved["global"]["core:author"], saved["captures"][1]["lab:gain"]) == ("Zoë", 3)
    assert not {"core:trailing_bytes", "core:offset"} & saved["global"].keys()
    with open_recording("new") as recording:
        assert [(each.sample, each.skipped) for each in recording.segments] == [(0, 0), (3 * SLOT, RATE)]


@pytest.mark.parametrize("line", ["rec --annotate rec", "rec --annotate old", "raw.cf32 --rate 25e6 --annotate old"])
def test_a_failed_run_overwrites_nothing(run, monkeypatch, line):
    Path("raw.cf32").write_bytes(files()["rec.sigmf-data"])
    run("wifi raw.cf32 --rate 25e6 --annotate old --frequency 1e9")
    before, push = files(), WifiSession.push

    def fail(session, samples):
        push(session, samples)
        raise InputError("the input is damaged")

    monkeypatch.setattr(WifiSession, "push", fail)
    run(f"wifi {line}", 2)
    assert {name: content for name, content in files().items() if ".partial" not in name} == before


def test_a_part_has_the_logs_numbers_and_times(run):
    with open_recording("rec") as recording:
        overview = Survey(recording, 20e6).overview(2 * SLOT / RATE, 1 + 3.8 * SLOT / RATE)
    numbers = {outcome: [mark.number for mark in marks] for outcome, marks in overview.marks.items()}
    assert numbers == {"failed": [2], "decoded": [3]}
    assert overview.span == pytest.approx((2 * SLOT / RATE, 3.8 * SLOT / RATE))


@pytest.mark.parametrize("number", [1, 2])
def test_a_packets_channel_agrees_with_its_training(run, number):
    with open_recording("rec") as recording:
        detail = Survey(recording, 20e6).packet(number)
    assert detail.entry["outcome"] == ("failed" if number == 2 else "decoded")
    assert np.linalg.norm(detail.channel[0] - detail.training) < 0.3 * np.linalg.norm(detail.training)


def test_each_picture_is_drawn(run):
    run("wifi rec --csi rec.h5")
    assert "4 packets" in run("plot rec -o a.png")
    run("plot rec --packet 2 -o b.svg")
    said = run("plot rec.h5 -o c.pdf")
    assert f"3 packets of {SENDER}" in said
    assert "too few" in said
    assert "1 packet of" in run(f"plot rec --transmitter {SENDER} --start 0.5 -o d.png")
    assert [files()[name][:4] for name in ("a.png", "b.svg", "c.pdf")] == [b"\x89PNG", b"<?xm", b"%PDF"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("plot rec -o a.doc", "no picture format"),
        ("plot rec -o none/a.png", "no folder"),
        ("plot rec -o a.png --packet 4", "0 to 3"),
        ("plot rec -o a.png --packet -1", "counts from 0"),
        ("plot rec -o a.png --start 9", "ends at 1.0008 s"),
        ("plot rec -o a.png --window 1", "--transmitter"),
        ("plot rec -o a.png --rate 1e6", "cannot carry"),
        ("plot rec -o a.png --transmitter 02:00:00:00:00:08", SENDER),
        ("plot none.h5 -o a.png", "cannot read"),
        ("wifi rec --annotate -", "no place for annotations"),
        ("wifi rec --annotate a.cf32", "no place for annotations"),
        ("wifi rec --annotate none/a", "no folder"),
        ("wifi rec --annotate a --record a", "both write"),
        ("wifi rec rec --annotate rec", "also the input"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(run, line, words):
    before, (said,) = files(), run(line, 2).splitlines()
    assert words in said
    assert files() == before
