"""``--zmq`` and ``--publish``, on loopback."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zmq
from gnuradio import blocks, gr, zeromq
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rlchest.errors import InputError
from rlchest.flowgraphs.sending import Broadcast, cable
from rlchest.flowgraphs.sockets import SampleOutlet, endpoint
from rlchest.links.catalogue import load_link
from rlchest.transfer.bursts import demodulate


@pytest.mark.parametrize("address", ["5555", ":5555", "tcp://:5555", "127.0.0.1:5555", "tcp://127.0.0.1:5555"])
def test_no_host_is_loopback(address):
    assert endpoint(address) == "tcp://127.0.0.1:5555"


@pytest.mark.parametrize("address", ["", "0", "65536", "localhost", "udp://127.0.0.1:5", "ipc://", "tcp://127.0.0.1"])
def test_what_is_no_address(address):
    with pytest.raises(InputError, match="give PORT"):
        endpoint(address)


@given(st.integers(1, 64), st.integers(1, 64))
def test_the_cable_is_well_conditioned(outputs, inputs):
    gains = np.linalg.svd(cable(outputs, inputs), compute_uv=False)
    assert 0.999 < gains.min() <= gains.max() < 1.42 * gains.min()


def test_two_processes_move_a_file_although_the_sender_is_killed(spawn, command, port, rng):
    Path("sent").write_bytes(payload := rng.bytes(40_000))
    receiver = spawn(f"rx --zmq {port} -o -")
    first = spawn(f"tx sent --zmq {port} --set symbol_rate=2e4")  # which is paced at four frames a second
    start = receiver.stdout.read(2000)
    first.kill()
    first.wait()
    assert command(f"tx sent --zmq {port}")[0] == 0
    assert start + receiver.stdout.read() == payload
    assert receiver.wait() == 0
    assert b"33 of 33 frames" in receiver.stderr.read()


def test_a_sender_that_dies_in_mid_burst_and_the_telemetry(command, peer, port, bursts, payload):
    watcher = peer(zmq.SUB)
    watcher.subscribe("")
    watcher.reconnect_ivl = 5
    joined = watcher.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
    watcher.connect("ipc://telemetry")

    def send():
        joined.recv_multipart()
        joined.close()
        time.sleep(0.1)  # for the subscription to arrive
        for pieces in ([bursts[0], bursts[1][:, :5001]], bursts):
            with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
                sender.sndtimeo = sender.linger = 60_000
                sender.bind(f"tcp://127.0.0.1:{port}")
                for piece in pieces:
                    sender.send(piece.T.tobytes())
                    sender.send(b"odd")

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send)
        status, account, notes = command(f"rx --zmq {port} --link mimo-2x2 -o got --publish ipc://telemetry --json")
        sending.result()
    assert (status, account["bursts"], Path("got").read_bytes()) == (0, 8, payload)
    assert "did not hold whole samples" in notes
    heard = [json.loads(watcher.recv()) for _ in range(8)]
    assert [each["sequence"] for each in heard] == [0, -1, 0, 1, 2, 3, 4, 5]
    assert (heard[0]["transfer"], heard[0]["crc_ok"]) == (7, [True] * 20)
    gains = np.linalg.norm(heard[0]["channel"], axis=-1)
    assert_allclose(gains / gains.max(), np.eye(2), atol=0.02)


def test_gnu_radios_own_blocks_are_understood_at_both_ends(command, port, bursts, payload):
    """As in examples/zmq_tx.grc and zmq_rx.grc: vectors of the link's four receive antennas."""
    address, kept, flowgraph = f"tcp://127.0.0.1:{port}", blocks.vector_sink_c(4), gr.top_block()
    flowgraph.connect(zeromq.pull_source(gr.sizeof_gr_complex, 4, address), kept)
    flowgraph.start()
    assert command(f"tx sent --zmq {port}")[0] == 0
    while kept.nitems_read(0) < 6 * bursts[0].shape[1]:
        time.sleep(0.01)
    flowgraph.stop()
    flowgraph.wait()
    samples = np.array(kept.data(), np.complex64)
    assert b"".join(each.frame.payload for each in demodulate(load_link(), samples.reshape(-1, 4).T)) == payload

    flowgraph = gr.top_block()
    sink = zeromq.push_sink(gr.sizeof_gr_complex, 4, "tcp://127.0.0.1:*")
    flowgraph.connect(blocks.vector_source_c(samples, vlen=4), sink)
    flowgraph.start()
    status = command(f"rx --zmq {sink.last_endpoint()} -o got")[0]
    flowgraph.stop()
    flowgraph.wait()
    assert (status, Path("got").read_bytes()) == (0, payload)


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_a_slow_peer_holds_the_sender_up_and_still_gets_everything(transport, peer, port):
    address = f"tcp://127.0.0.1:{port}" if transport == "tcp" else "ipc://samples"
    slow, sent = peer(zmq.PULL), []
    slow.rcvhwm = 1
    slow.connect(address)

    def send():
        with SampleOutlet(address) as outlet:
            for number in range(1, 601):
                sent.append(outlet.send(np.full((2, 4096 if number < 560 else 256), number), lambda: False))
            sent.append(outlet.drain(lambda: False))

    threading.Thread(target=send, daemon=True).start()
    slow.poll()
    time.sleep(0.2)
    assert len(sent) < 300  # of 64 KiB each; the kernel holds most of them
    for number in range(1, 601):
        time.sleep(0.005 * (number > 555))
        assert_array_equal(np.frombuffer(slow.recv(), np.complex64), number)


def test_a_sender_ends_when_its_receiver_has_left(command, peer, port, rng):
    Path("sent").write_bytes(rng.bytes(2_000_000))

    def leave_early():
        with peer(zmq.PULL) as receiver:
            receiver.connect(f"tcp://127.0.0.1:{port}")
            receiver.recv()

    threading.Thread(target=leave_early, daemon=True).start()
    status, _, notes = command(f"tx sent --zmq {port}")
    assert status == 1
    assert "the receiver left before the end of the file" in notes


def test_a_pipes_bytes_leave_at_once_and_a_signal_marks_no_end(interrupted, feed, peer, port):
    receiver = peer(zmq.PULL)
    receiver.connect(f"tcp://127.0.0.1:{port}")
    feed(b"hello")
    status, _, notes = interrupted(f"tx - --zmq {port} --channels 2", lambda: receiver.poll(60_000))
    (report,) = demodulate(load_link(), np.frombuffer(receiver.recv(), np.complex64).reshape(-1, 2).T)
    assert (status, report.frame.payload, report.frame.last) == (1, b"hello", False)
    assert "sent 1 burst of" in notes
    assert not receiver.poll(50)


def test_a_file_that_changes_is_not_repeated(payload):
    with open("sent", "rb") as file:
        frames = Broadcast(file, load_link(), transfer=1, times=2).frames(lambda: False)
        assert [next(frames).last for _ in range(6)] == [False] * 5 + [True]
        time.sleep(0.02)
        Path("sent").write_bytes(payload[::-1])
        with pytest.raises(InputError, match="changed"):
            next(frames)


def test_a_sender_of_other_vectors_or_of_nothing(command, peer):
    sender = peer(zmq.PUSH)
    port = sender.bind_to_random_port("tcp://127.0.0.1")
    status, _, notes = command(f"rx --zmq {port} -o got --record rec --duration 0.1")
    assert (status, [path.name for path in Path().iterdir()]) == (1, [])
    assert f"no samples came from tcp://127.0.0.1:{port}" in notes
    assert "in use" in command(f"rx --zmq {port} -o got --publish {port}")[2]
    sender = peer(zmq.PUSH)
    port = sender.bind_to_random_port("tcp://127.0.0.1")
    threading.Thread(target=sender.send, args=[bytes(24)], daemon=True).start()
    status, _, notes = command(f"rx --zmq {port} -o got")
    assert status == 2
    assert "give --channels" in notes
