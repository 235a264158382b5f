"""Whatever ends a run keeps what it has decoded and recorded."""

import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from blocks.wiring import until
from pcaps import frames_in
from rlchest import demodulate, transmit_wifi
from rlchest.errors import FaultWarning
from rlchest.recordings import Recording, RecordingWriter, atomic, open_recording
from rlchest.waveform.acquisition.raw_burst import RawBurst
from rlchest.wifi.mac import append_fcs

resource = pytest.importorskip("resource")
FRAMES = [append_fcs(bytes([n]) * 1000) for n in range(20)]


def command(line, limit=resource.RLIM_INFINITY, hangup="SIG_DFL", **pipes):
    """In a process whose files cannot grow past ``limit``, as on a full disk."""
    program = f"""
import resource, signal, sys
from rlchest.cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
signal.signal(signal.SIGHUP, signal.{hangup})
sys.exit(main())"""
    pipes = {"stderr": subprocess.PIPE, "stdin": subprocess.PIPE, **pipes}
    return subprocess.Popen([sys.executable, "-c", program, *line.split(), "--threads", "1"], **pipes)


@pytest.fixture
def air(run):
    (samples := transmit_wifi(FRAMES, 54)).tofile("air.cf32")
    run("wifi air.cf32 -o whole.pcap")  # so that no kernel has to be saved
    return samples


def test_a_full_disk_leaves_a_pcap_of_whole_records(air):
    with command("wifi air.cf32 -o out.pcap", 5000) as process:
        said = process.stderr.read().decode()
    assert (process.returncode, frames_in("out.pcap")) == (2, FRAMES[:4])
    assert ("wrote 4 frames" in said, "out.pcap: File too large" in said) == (True, True)


def test_a_full_disk_leaves_the_start_of_a_file_beside_the_older_one(run, sent):
    run("rx heard -o got")
    with command("rx heard -o got", 3000) as process:
        said = process.stderr.read().decode()
    assert (process.returncode, Path("got.partial").read_bytes(), Path("got").read_bytes()) == (2, sent[:2436], sent)
    assert "missing bytes: 2436-end" in said


def test_a_recording_that_fills_its_disk_is_kept_and_leaves_room(run, air, monkeypatch):
    write = atomic._UnbufferedFile.write

    def up_to_a_limit(file, data):
        if file.tell() > 400_000:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(file, data)

    monkeypatch.setattr(atomic._UnbufferedFile, "write", up_to_a_limit)
    assert "ended early: No space" in run("wifi air.cf32 -o out.pcap --record copy").err
    with open_recording(["copy"]) as copy:
        assert np.array_equal(copy.read(1 << 20), air[:, : 65536 - 6553])
    assert frames_in("out.pcap") == FRAMES


@pytest.mark.parametrize("ending", ["kill", "closed terminal", "nohup"])
def test_a_signal_leaves_the_frames_and_the_samples(ending, air):
    controller, terminal = os.openpty()
    hangup = "SIG_IGN" if ending == "nohup" else "SIG_DFL"
    with command("wifi - --format cf32 -o out.pcap --record copy", hangup=hangup, stderr=terminal) as process:
        os.close(terminal)
        process.stdin.write(np.pad(air, [(0, 0), (0, 1000)]).tobytes())
        process.stdin.flush()
        size = Path("whole.pcap").stat().st_size
        until(lambda: Path("out.partial.pcap").exists() and Path("out.partial.pcap").stat().st_size == size)
        os.close(controller)
        for _ in range(2):
            process.send_signal(signal.SIGKILL if ending == "kill" else signal.SIGHUP)
        if ending == "nohup":
            process.stdin.write(air.tobytes())
        else:
            process.wait()
    mark, rounds = ".partial" * (ending == "kill"), 1 + (ending == "nohup")
    assert frames_in(f"out{mark}.pcap") == rounds * FRAMES
    with open_recording([f"copy{mark}"]) as copy:
        assert copy.samples >= rounds * air.shape[1]


def test_any_exception_keeps_the_frames(run, sent, air, monkeypatch):
    def read_once(recording):
        recording.calls = getattr(recording, "calls", 0) + 1
        return recording.read(recording.samples // 2) if recording.calls == 1 else 1 / 0

    monkeypatch.setattr(Recording, "read_some", read_once)
    for line in ("wifi air.cf32 -o out.pcap --record copy", "rx heard -o got"):
        with pytest.raises(ZeroDivisionError):
            run(line)
    assert (frames_in("out.pcap"), Path("got").read_bytes()) == (FRAMES[:10], sent[:2436])
    assert Path("copy.sigmf-data").stat().st_size == air.nbytes // 2


def test_a_fault_of_ours_costs_rx_one_burst(sent, monkeypatch):
    with open_recording(["heard"]) as recording:
        samples, works = recording.read(recording.samples), RawBurst.synchronised
    second = demodulate("mimo-2x4", samples)[1].time * recording.sample_rate
    monkeypatch.setattr(RawBurst, "synchronised", lambda at, how: 1 / round(at.position - second) and works(at, how))
    with pytest.warns(FaultWarning, match="ZeroDivisionError") as notes:
        assert [report.frame.sequence for report in demodulate("mimo-2x4", samples)] == [0, 2, 3, 4]
    assert len(notes) == 1


def test_each_capture_labels_its_own_frames_also_in_a_copy(run):
    from pcaps import tshark

    packet = transmit_wifi(FRAMES[0], 54)[:, 16:]  # it starts with its capture's first sample
    with RecordingWriter("scan", channels=1, sample_rate=20e6) as writer:
        writer.write(np.tile(packet, 4))
    metadata, step = json.loads(Path("scan.sigmf-meta").read_text()), packet.shape[1]
    metadata["captures"] = [
        {"core:sample_start": 0, "core:frequency": 2412e6, "core:datetime": "1970-01-01T01:00:10+0100"},
        {"core:sample_start": step, "core:frequency": 2437e6, "core:datetime": "1970-01-01T00:01:00+0000"},
        {"core:sample_start": 2 * step, "core:global_index": step + 20_000_000},
        {"core:sample_start": 3 * step, "core:frequency": 5180e6, "core:datetime": "1970-01-01T00:00:05Z"},
    ]
    Path("scan.sigmf-meta").write_text(json.dumps(metadata))
    run("wifi scan -o out.pcap --record copy")
    run("wifi copy -o again.pcap")
    assert Path("again.pcap").read_bytes() == Path("out.pcap").read_bytes()
    labels = np.array(tshark("out.pcap", "frame.time_epoch", "radiotap.channel.freq"), float)
    np.testing.assert_allclose(labels, [[10, 2412], [60, 2437], [61, 2437], [5, 5180]], atol=2e-6)
