"""SIGINT and SIGTERM."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import zmq

from rlchest.recordings import open_recording

RAW = "--format cf32 --channels 2 --link mimo-2x2"


def test_rx_on_an_idle_pipe_keeps_what_came(interrupted, feed, bursts, payload):
    def send_half():
        feed(np.hstack(bursts[:3]).T.tobytes() + bytes(1 << 20))
        time.sleep(0.1)

    status, account, notes = interrupted(f"rx - {RAW} -o got --record rec --json", send_half, signal.SIGTERM)
    assert (status, account["missing"], Path("got").read_bytes()) == (1, [[3654, None]], payload[:3654])
    assert "wrote 3654 bytes to got: 3 of an unknown number of frames" in notes
    with open_recording(["rec"]) as recording:
        assert recording.samples > 3 * bursts[0].shape[1]


def test_an_interrupt_spares_the_older_files(interrupted, feed, bursts, payload):
    older = ["got", "rec.sigmf-data"]
    for name in older:
        Path(name).write_text("older")
    samples = np.hstack(bursts[:3]).T.tobytes() + bytes(1 << 20)
    status, account, notes = interrupted(f"rx - {RAW} -o got --record rec --json --threads 1", lambda: feed(samples))
    assert (status, account["output"], Path("got.partial").read_bytes()) == (1, "got.partial", payload[:3654])
    assert [Path(name).read_text() for name in older] == ["older"] * 2
    assert "rec.partial.sigmf-meta" in notes
    with open_recording(["rec.partial"]) as recording:
        assert recording.samples > 3 * bursts[0].shape[1]


def test_a_listener_that_has_the_whole_file_ends_well(interrupted, peer, bursts, payload):
    sender = peer(zmq.PUSH)
    port = sender.bind_to_random_port("tcp://127.0.0.1")

    def send():
        sender.send(np.hstack(bursts).T.tobytes())
        time.sleep(0.5)

    status, _, notes = interrupted(f"rx --zmq {port} --link mimo-2x2 -o got --keep-listening", send)
    assert (status, Path("got").read_bytes()) == (0, payload)
    assert "6 of 6 frames" in notes


@pytest.fixture
def background_job():
    """A script starts `command &` with SIGINT ignored, and some supervisors leave signals blocked."""
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    yield
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize(
    ("line", "number"),
    [
        ("tx - -o rec", signal.SIGINT),
        (f"channel - {RAW} -o rec", signal.SIGTERM),
        ("info - --format cu8", signal.SIGINT),
    ],
)
def test_commands_on_an_idle_pipe_stop_and_leave_nothing(line, number, background_job, interrupted, feed):
    def send():
        feed(bytes(100_000))
        time.sleep(0.2)

    assert (interrupted(line, send, number)[0], os.listdir()) == (130, [])


def test_a_signal_that_lands_in_a_finaliser_is_not_lost(command, monkeypatch):
    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def run(_):
        Finalised()
        for _ in range(200):
            time.sleep(0.05)
        return 0

    monkeypatch.setattr("rlchest.cli.links.run", run)
    assert command("links") == (130, None, "gr-rlchest: interrupted\n")


@pytest.mark.parametrize("line", ["tx sent -o -", f"rx air.cf32 {RAW} -o got --record stalled"])
def test_a_second_signal_ends_a_process_that_a_reader_holds_up(line, spawn, bursts):
    np.hstack(bursts).T.tofile("air.cf32")
    os.mkfifo("stalled")
    process = spawn(line)
    with open("stalled", "rb") if "stalled" in line else process.stdout as reader:
        reader.read(1)
        process.send_signal(signal.SIGINT)
        time.sleep(0.4)
        assert process.poll() is None
        process.terminate()
        assert process.wait(10) == -signal.SIGTERM
