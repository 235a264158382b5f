"""Bad input gets one line that names the cause, and loses nothing."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rlchest.cli.main import COMMANDS, main


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("demoo", "did you mean 'demo'"),
        ("tx absent -o old", "absent: No such file"),
        ("tx . -o old", "Is a directory"),
        ("tx file -o nowhere/x", "no folder"),
        ("tx file -o old --link mimo-2x5", "did you mean"),
        ("tx file -o old --link absent.toml", "absent.toml: No such file"),
        ("tx file -o old --set blocks", "KEY=VALUE"),
        ("tx file -o old --set blocks=1 --set block_slots=20", "no room"),
        ("tx file -o old --rate 1e6", "1.44e+06"),
        ("tx file -o old --rate nan", "--rate"),
        ("tx old.sigmf-data -o old", "also the input"),
        ("channel clean -o clean.sigmf-meta", "also the input"),
        ("channel heard -o old", "sends on 2 antennas"),
        ("channel clean -o old --snr loud", "snr must be a number"),
        ("channel clean -o old --fading jakes", "jakes:FDTS"),
        ("channel clean -o old --fading file.npy", "No such file"),
        ("channel clean -o old --dead-antenna 4", "from 0 to 3"),
        ("rx absent -o old", "absent"),
        ("rx file -o old", "--format"),
        ("rx file -o old --format cf32", "--channels"),
        ("rx heard -o heard.sigmf-data", "also the input"),
        ("rx heard -o heard.sigmf-meta", "also the input"),
        ("rx heard -o mine.toml --link mine.toml", "also the input"),
        ("rx heard -o old --threads 0", "from 1"),
        ("rx heard -o old --estimator perfect", "only in sweeps"),
        ("rx heard -o old --estimator rl_emm", "did you mean 'rl-em'"),
        ("rx heard -o - --json", "standard output"),
        ("rx heard -o /dev/full", "No space"),
        ("bench --estimator genie", "only in sweeps"),
        ("links siso --set pilot_slots=1", "pilot_slots"),
        ("companion absent.grc", "no flowgraph"),
    ],
)
def test_a_mistake_is_named_in_one_line_and_overwrites_nothing(run, sent, line, cause):
    for name in ("old", "old.sigmf-meta", "old.sigmf-data"):
        Path(name).write_text("precious")
    Path("mine.toml").write_text("blocks = 20")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = run(line, status=2)
    assert cause in outcome.err
    assert outcome.err.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("channel", "rx", "cause"),
    [
        ("--output-rate 2.048e6", "", "--rate 2048000"),
        ("--output-rate 3.3e6", "", "--rate 3300000"),
        ("", "--swap-iq", "drop --swap-iq"),
        ("", "--transfer 5", "no frame of file 5"),
        ("", "--link mimo-4x4", "--link mimo-2x4"),
        ("", "--channels 2", "--channels 4"),
        ("--snr -11", "", "level is too low"),
        ("--gain 1e-3 --bits 8", "", "level is too low"),
        ("--dc 25 --bits 8", "", "clipped"),
        ("--snr -60", "", "no preamble"),
    ],
)
def test_when_no_frame_is_found_the_likely_cause_is_given(run, sent, channel, rx, cause):
    Path("back").write_text("precious")
    run(f"channel clean -o x.cf32 --snr 8 {channel}")
    assert cause in run(f"rx x.cf32 -o back --channels 4 {rx}", status=1).err
    assert Path("back").read_text() == "precious"


@pytest.mark.parametrize("line", ["rx folder -o folder/x.sigmf-meta", "channel folder -o folder/x"])
def test_an_input_is_safe_under_a_name_that_was_not_typed(run, sent, line):
    Path("folder").mkdir()
    run("tx file -o folder/x")
    assert "also the input" in run(line, status=2).err


def test_a_redirected_input_is_safe_and_a_reader_may_leave_early(sent):
    command = f"{sys.executable} -m rlchest"
    refused = subprocess.run(f"{command} tx - -o clean < clean.sigmf-data", shell=True, capture_output=True, text=True)
    assert (refused.returncode, "also the input" in refused.stderr) == (2, True)
    left = subprocess.run(["bash", "-o", "pipefail", "-c", f"{command} rx heard -o - | true"], capture_output=True)
    assert (left.returncode, left.stderr) == (141, b"")


def test_swapped_i_and_q_are_mended_by_the_flag(run, sent):
    np.fromfile("heard.sigmf-data", np.float32).reshape(-1, 2)[:, ::-1].tofile("swapped.cf32")
    assert "give --swap-iq" in run("rx swapped.cf32 --channels 4 -o back", status=1).err
    run("rx swapped.cf32 --channels 4 --swap-iq -o back")
    assert Path("back").read_bytes() == sent


@pytest.mark.parametrize("content", [b"", bytes(80000), np.full(20000, np.nan, np.float32).tobytes()], ids=len)
def test_an_empty_or_broken_recording_finds_no_frame(run, content):
    Path("x.cf32").write_bytes(content)
    assert run("rx x.cf32 --link siso -o back --json", status=1).json["frames"] == 0
    assert not Path("back").exists()


@pytest.mark.parametrize("name", ["maia_ci16", "rtlsdr_cu8", "renew_8ch_ci16.sigmf", "gnuradio_sink_cf32"])
def test_foreign_signals_deliver_no_frame(run, data, name):
    for rate in ("", "--rate 2e6"):
        assert run(f"rx -o back --json {rate}", data / "sigmf" / name, status=1).json["bursts"] == 0


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_and_is_in_the_manual(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: gr-rlchest {command}" in capsys.readouterr().out
    assert f"`{command}" in (Path(__file__).parents[2] / "docs" / "reference" / "commands.md").read_text()
