"""``gr-rlchest wifi``'s CSI file, packet log and frames with a wrong FCS."""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from helpers import normal
from pcaps import frames_in, tshark
from rlchest import InputError, load_csi, receive_wifi, transmit_wifi
from rlchest.recordings import Recording
from rlchest.wifi.mac import append_fcs

ONE, OTHER = "02:00:00:00:00:01", "02:00:00:00:00:02"
FIXTURE = Path(__file__).parents[1] / "fixtures" / "csi-1.h5"


def frame(sender, length=120):
    return append_fcs(bytes.fromhex("08000000ffffffffffff" + sender.replace(":", "")).ljust(length - 4, b"\x55"))


def mixed_air():
    """Two antennas hear legacy, one-stream and two-stream packets, and one whose FCS is wrong."""
    packets = [(frame(ONE), 12), (frame(OTHER), "MCS1"), (frame(ONE)[:-1] + b"?", 24), (frame(OTHER), "MCS9")]
    sent = [transmit_wifi(*each) for each in [*packets, packets[0]]]
    samples = np.hstack([np.array([[1, 0.4j], [-0.5, 0.9]])[:, : len(each)] @ each for each in sent])
    return (samples + 0.01 * normal(np.random.default_rng(0), *samples.shape)).astype(np.complex64)


@pytest.fixture
def air(run):
    np.save("air.npy", samples := mixed_air())
    return samples


def test_the_file_holds_what_the_library_reports(run, air):
    assert run("wifi air.npy --csi c.h5 --csi-symbols --frequency 5.18e9 --json").json["output"] is None
    reports = [each for each in receive_wifi(air, csi=True) if each.csi]
    with h5py.File("c.h5") as file:
        assert (file.attrs["version"], file["channel"].shape) == (1, (4, 56, 2, 2))
        assert file["rate"][:].tolist() == [b"12", b"MCS1", b"MCS9", b"12"]
        assert np.isnan(file["channel"][:]).sum(axis=(1, 2, 3)).tolist() == [120, 112, 0, 120]
        np.testing.assert_allclose(file["evm_db"], [each.evm_db for each in reports], rtol=1e-5)
    series, own = load_csi("c.h5", ONE.upper(), symbols=True), [each.csi for each in reports[::3]]
    assert (series["number"].tolist(), series["centre_frequency"].tolist()) == ([0, 4], [5.18e9] * 2)
    np.testing.assert_array_equal(series["frequencies"], own[0].frequencies)
    for name, part in {"channel": "mean", "error": "mean_error", "training": "training"}.items():
        np.testing.assert_allclose(series[name], [getattr(each, part) for each in own], rtol=1e-5)
    np.testing.assert_array_equal(series["symbols/channel"][series["symbols/row"] == 1], own[1].channel)
    np.testing.assert_allclose(series["symbols/time"], np.concatenate([each.times for each in own]))


def test_a_filter_and_coherence_reach_the_file(run, air):
    run(f"wifi air.npy --csi c.h5 --transmitter {ONE} --coherent")
    series = load_csi("c.h5")
    assert (series["transmitter"].tolist(), series["coherent"]) == ([ONE] * 2, True)
    np.testing.assert_allclose(*series["channel"], atol=0.01)
    assert "no packet gave CSI" in run("wifi air.npy --csi c.h5 --transmitter 02:00:00:00:00:09").err
    assert len(load_csi("c.h5")["time"]) == 2


def test_a_file_is_little_larger_than_its_numbers(run, air):
    np.save("long.npy", np.tile(air, 60))
    run("wifi long.npy --csi c.h5 --csi-symbols")
    assert Path("c.h5").stat().st_size < 1.2 * 12 * load_csi("c.h5", symbols=True)["symbols/channel"].size


def test_format_1_opens():
    series = load_csi(FIXTURE, OTHER, symbols=True)
    assert (series["rate"].tolist(), series["symbols/channel"].shape[1:]) == (["MCS1", "MCS9"], (56, 2, 2))
    np.testing.assert_allclose(series["channel"][0, :, 1, 0] / series["channel"][0, :, 0, 0], -0.5, atol=0.02)


def test_a_file_that_cannot_be_loaded_says_why(run, air):
    Path("cut.h5").write_bytes(FIXTURE.read_bytes()[:3000])
    Path("new.h5").write_bytes(FIXTURE.read_bytes())
    with h5py.File("new.h5", "r+") as file, h5py.File("foreign.h5", "w"):
        file.attrs["version"] = 2
    for name, cause in {
        "cut.h5": "no whole",
        "foreign.h5": "no whole",
        "none.h5": "No such",
        "new.h5": "upgrade",
    }.items():
        with pytest.raises(InputError, match=cause):
            load_csi(name)
    with pytest.raises(InputError, match=f"those of {ONE} \\(2\\)"):
        load_csi(FIXTURE, "02:00:00:00:00:09")


def test_the_log_has_a_line_for_every_preamble(run, air):
    run("wifi air.npy --log l.jsonl")
    entries = [json.loads(line) for line in Path("l.jsonl").read_text().splitlines()]
    assert [(each["format"], each["transmitter"], each["outcome"]) for each in entries[1:3]] == [
        ("HT", OTHER, "decoded"),
        ("legacy", None, "failed"),
    ]
    assert [each["noise_db"] for each in entries] == pytest.approx([-40] * 5, abs=1.5)
    assert all(-32 < each["evm_db"] < -20 for each in entries)
    run("wifi air.npy --log l.txt")
    lines = [line.split() for line in Path("l.txt").read_text().splitlines()]
    assert (len(lines), lines[0][0], lines[3][2:7]) == (6, "no.", ["legacy", "24", "120", "-", "-"])


def test_frames_with_a_wrong_fcs_are_flagged_and_only_given_on_request(run, air):
    run("wifi air.npy -o good.pcap")
    assert run("wifi air.npy -o all.pcap --bad-fcs --json").json.items() >= {"frames": 4, "bad_frames": 1}.items()
    assert (len(frames_in("good.pcap")), frames_in("all.pcap")[2]) == (4, frame(ONE)[:-1] + b"?")
    rows = tshark("all.pcap", "radiotap.flags.badfcs", "radiotap.dbm_antnoise")
    assert [flag in ("1", "True") for flag, _ in rows] == [False, False, True, False, False]
    assert [int(noise) for _, noise in rows] == pytest.approx([-40] * 5, abs=2)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "nothing to write"),
        ("--csi -", "regular file"),
        ("--csi air.npy", "also the input"),
        ("--csi x --log x", "both write"),
        ("--log - -o -", "both write"),
        ("--log l --csi none/c.h5", "no folder"),
        ("-o p --coherent", "only for --csi"),
        ("--csi c.h5 --transmitter me", "not a MAC address"),
    ],
)
def test_bad_flags_are_refused_and_leave_no_file(run, air, flags, cause):
    assert cause in run(f"wifi air.npy {flags}", status=2).err
    assert [path.name for path in Path().iterdir()] == ["air.npy"]


def test_a_fault_keeps_the_rows_so_far_beside_the_older_file(run, air, monkeypatch):
    run("wifi air.npy --csi c.h5 --log l.txt")
    np.save("long.npy", np.tile(air, 30))
    reads, read = iter(range(3)), Recording.read_some

    def failing(recording):
        if next(reads, None) is None:
            raise OSError(5, "Input/output error")
        return read(recording)

    monkeypatch.setattr(Recording, "read_some", failing)
    assert "c.partial.h5" in run("wifi long.npy --csi c.h5 --log l.txt", status=2).err
    assert len(load_csi("c.h5")["time"]) == 4 < len(load_csi("c.partial.h5")["time"])
    assert len(Path("l.txt").read_text()) < len(Path("l.partial.txt").read_text())


def test_a_full_disk_leaves_a_file_that_opens(run, air):
    pytest.importorskip("resource")
    run("wifi air.npy --csi warm.h5")  # so that no kernel has to be saved
    np.save("long.npy", np.tile(air, 60))
    program = (
        "import resource as r, sys; r.setrlimit(r.RLIMIT_FSIZE, (6 << 20,) * 2); from rlchest.cli.main import main"
    )
    words = "wifi", "long.npy", "--csi", "c.h5", "--csi-symbols", "--threads", "1"
    done = subprocess.run(
        [sys.executable, "-c", f"{program}; sys.exit(main())", *words], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.splitlines()[-1]) == (2, "gr-rlchest: c.h5: File too large")
    assert 0 < len(load_csi("c.h5", symbols=True)["time"]) < 240
