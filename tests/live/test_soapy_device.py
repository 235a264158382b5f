"""The commands through the real gr-soapy, on a device made of files. No other driver is loaded."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pcaps import frames_in, records
from rlchest import demodulate, transmit_wifi

FRAMES = [bytes([n]) * 100 for n in range(3)]
WIFI = "wifi --bandwidth 5e6 --frequency 5.9e9 --threads 1 -o out.pcap --soapy driver=files"
PROGRAM = """
import ctypes, sys
from rlchest.cli.main import main
from rlchest.flowgraphs import listening
count = ctypes.c_size_t()
ctypes.CDLL(next(line.split()[-1] for line in open("/proc/self/maps") if "libSoapySDR" in line)).SoapySDR_listModules(
    ctypes.byref(count)
)
listening._SILENT_TICKS = 5
sys.exit(main() if count.value == 1 else 99)
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a command line in a process whose only Soapy module is ours."""
    folder, prefix = tmp_path_factory.mktemp("soapy"), Path(sys.base_prefix)
    if not (shutil.which("g++") and (prefix / "include" / "SoapySDR").is_dir() and sys.platform == "linux"):
        pytest.skip("g++ or SoapySDR's headers are not installed")
    source, paths = Path(__file__).with_name("soapy_files.cpp"), [f"-I{prefix}/include", f"-L{prefix}/lib"]
    subprocess.run(["g++", "-shared", "-fPIC", *paths, source, "-lSoapySDR", "-o", folder / "files.so"], check=True)
    environment = os.environ | {"SOAPY_SDR_ROOT": str(folder), "SOAPY_SDR_PLUGIN_PATH": str(folder)}

    def run(line):
        words = [sys.executable, "-c", f"from gnuradio import soapy\n{PROGRAM}", *line.split()]
        done = subprocess.run(words, capture_output=True, text=True, env=environment)
        if done.returncode == 99:
            pytest.skip("another Soapy module is installed, and could search for devices")
        return done

    return run


def settings():
    return {name: int(value) for name, value in map(str.split, Path("settings").read_text().splitlines())}


def put_on_the_air():
    packets = [np.pad(transmit_wifi(frame, 12, append_fcs=True)[0], (1000, 30_000)) for frame in FRAMES]
    np.hstack(packets).tofile("air")
    return len(packets[0]) / 5e6


def test_a_file_goes_out_and_comes_back_with_the_oscillator_aside(run, payload):
    link = "--link mimo-2x2 --frequency 915e6 --soapy driver=files,mixer=1"
    assert run(f"tx sent {link} --lo-offset 1.5e6").returncode == 0
    assert settings() == {"rate": 2e6, "RF": 916.5e6, "BB": -1.5e6, "filter": 5e6}
    aired = np.fromfile("aired", np.complex64).reshape(-1, 2).T
    assert b"".join(report.frame.payload for report in demodulate("mimo-2x2", aired)) == payload
    os.rename("aired", "air")
    assert run(f"rx {link} --filter-width 3e6 -o got --threads 1").returncode == 0
    assert (Path("got").read_bytes(), settings()["filter"]) == (payload, 3e6)


def test_an_overflow_is_recorded_so_that_a_replay_gives_the_same_times(run, command):
    spacing = put_on_the_air()
    done = run(f"{WIFI},drops_at=10000,filters=3.5e6:5.5e6:7e6 --duration 0.3 --record rec --json")
    assert (json.loads(done.stdout)["overflows"], settings()["filter"], "filter" in done.stderr) == (1, 5.5e6, False)
    live = [time for time, _ in records(Path("out.pcap").read_bytes())]
    assert np.diff(live) == pytest.approx([spacing] * 2, abs=2e-6)
    first, second = json.loads(Path("rec.sigmf-meta").read_text())["captures"]
    assert (second["core:global_index"] - second["core:sample_start"], first["core:datetime"][-1]) == (5000, "Z")
    command("wifi rec --bandwidth 5e6 -o again.pcap")
    assert [time for time, _ in records(Path("again.pcap").read_bytes())] == pytest.approx(live, abs=3e-6, rel=0)


def test_a_radio_that_dies_ends_the_run_with_its_frames_and_a_narrow_filter_is_named(run):
    put_on_the_air()
    done = run(f"{WIFI},dies_at=50000,filters=1e6:2e6 --record rec")
    assert (done.returncode, [frame[:-4] for frame in frames_in("out.pcap")]) == (2, FRAMES[:2])
    assert "stopped giving samples" in done.stderr.splitlines()[-1]
    assert "filter is 2 MHz wide" in done.stderr
    assert Path("rec.sigmf-data").stat().st_size >= 8 * 50_000


def test_an_offset_needs_a_digital_mixer(run):
    done = run(f"{WIFI} --lo-offset 4e6")
    assert (done.returncode, "no digital mixer" in done.stderr, os.listdir()) == (2, True, [])
