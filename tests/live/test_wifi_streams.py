"""``gr-rlchest wifi`` on pipes and sockets."""

import signal
from pathlib import Path

import pytest
import zmq

from blocks.wiring import until
from pcaps import frames_in, records
from rlchest import transmit_wifi

FRAMES = [bytes([n]) * 100 for n in range(3)]


def test_a_pipe_feeds_a_reader_frame_by_frame(spawn):
    process = spawn("wifi - --format cf32 -o - --threads 1")
    pcap = process.stdout.read(24)  # before any sample
    assert records(pcap) == []
    for frame in FRAMES:
        process.stdin.write(transmit_wifi(frame, append_fcs=True).tobytes())
        process.stdin.flush()
        pcap += (header := process.stdout.read(16)) + process.stdout.read(int.from_bytes(header[8:12], "little"))
        assert records(pcap)[-1][1][:-4] == frame
    process.send_signal(signal.SIGINT)
    assert process.wait() == 0
    assert b"wrote 3 frames to standard output" in process.stderr.read()


def test_a_socket_of_two_antennas_until_an_interrupt(interrupted, peer, port):
    sender = peer(zmq.PUSH)
    sender.bind(f"tcp://127.0.0.1:{port}")
    Path("out.pcap").write_bytes(b"older")

    def send():
        sender.send(transmit_wifi(FRAMES, "MCS9", append_fcs=True).T.tobytes())
        until(lambda: any(path.stat().st_size > 400 for path in Path().glob("out.partial.pcap")))

    status, account, _ = interrupted(f"wifi --zmq {port} --channels 2 -o out.pcap --threads 1 --json", send)
    assert (status, account["rates"]) == (0, {"MCS9": 3})
    assert [frame[:-4] for frame in frames_in("out.partial.pcap")] == FRAMES
    assert Path("out.pcap").read_bytes() == b"older"


def test_a_silent_socket_is_named(command, peer, port):
    peer(zmq.PUSH).bind(f"tcp://127.0.0.1:{port}")
    status, _, notes = command(f"wifi --zmq {port} -o out.pcap --threads 1 --duration 0.1")
    assert (status, list(Path().iterdir())) == (1, [])
    assert "no samples came" in notes


@pytest.mark.parametrize(("flag", "shed"), [("", 1), ("--full-effort", 0)])
def test_a_host_that_is_behind_says_what_it_has_shed(flag, shed, interrupted, peer, port, monkeypatch):
    monkeypatch.setattr("rlchest.wifi.stream.PATIENCE", -1)
    sender = peer(zmq.PUSH)
    sender.bind(f"tcp://127.0.0.1:{port}")

    def send():
        sender.send(transmit_wifi(b"no FCS").tobytes() + transmit_wifi(FRAMES, append_fcs=True).tobytes())
        until(lambda: any(path.stat().st_size > 400 for path in Path().glob("out.partial.pcap")))

    _, account, notes = interrupted(f"wifi --zmq {port} -o out.pcap --threads 1 --json {flag}", send)
    assert (account["frames"], account["not_refined"], notes.count("the host fell behind")) == (3, shed, shed)
