import json
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from rlchest.cli.main import main
from rlchest.links.catalogue import load_link
from rlchest.transfer.bursts import modulate
from rlchest.transfer.framing import Framer, Splitter

soapy, uhd = pytest.importorskip("gnuradio.soapy"), pytest.importorskip("gnuradio.uhd")


@pytest.fixture(autouse=True)
def no_real_radio(tmp_path, monkeypatch):
    """A test that reaches for a device, other than through a substitute, fails."""
    monkeypatch.chdir(tmp_path)
    for module, name in [(uhd, "usrp_source"), (uhd, "usrp_sink"), (soapy, "source"), (soapy, "sink")]:
        monkeypatch.setattr(module, name, lambda *_: pytest.fail("a real radio would have been opened"))


@pytest.fixture
def payload(rng):
    """Six frames of the mimo-2x* links, also in the file "sent"."""
    Path("sent").write_bytes(data := rng.bytes(7000))
    return data


@pytest.fixture
def bursts(payload):
    """The (2, n) samples of each of the payload's frames."""
    link = load_link("mimo-2x2")
    splitter = Splitter(Framer(link).capacity, transfer=7)
    return [modulate(link, [frame]) for frame in [*splitter.push(payload), splitter.flush(last=True)]]


@pytest.fixture
def command(capsys, one_thread_by_default):
    """Runs a command line in this process. Gives its status, its JSON and its notes."""

    def run(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        return status, json.loads(out) if out else None, err

    return run


@pytest.fixture
def interrupted(command):
    """Runs a command line as `command` does, and signals it when ``meanwhile`` has returned on another thread.

    The signal goes to that thread, as the kernel is free to have it, so it cuts short no wait of the main thread.
    """

    def run(line, meanwhile, number=signal.SIGINT):
        ended = threading.Event()

        def interrupt():
            try:
                meanwhile()
            finally:
                assert not ended.is_set(), "it has ended without a signal"
                if number in signal.pthread_sigmask(signal.SIG_BLOCK, []):  # then only the main thread can take it
                    os.kill(os.getpid(), number)
                else:
                    signal.raise_signal(number)

        with ThreadPoolExecutor() as pool:
            signalling = pool.submit(interrupt)
            result = command(line)
            ended.set()
            signalling.result()
        return result

    return run


@pytest.fixture
def feed(monkeypatch):
    """Writes to standard input, which stays open. It returns once all but a pipe's worth has been read."""
    reading, writing = os.pipe()
    with open(reading) as stdin, open(writing, "wb", buffering=0) as far_end:
        monkeypatch.setattr(sys, "stdin", stdin)
        yield far_end.write


@pytest.fixture
def spawn():
    """Starts a command line as a process with pipes."""
    started = []

    def start(line):
        assert not any(flag in line for flag in ("--uhd", "--soapy")), "no substitute reaches another process"
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        started.append(subprocess.Popen([sys.executable, "-m", "rlchest", *line.split()], **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def peer():
    """Makes ZeroMQ sockets for the far end."""
    import zmq

    context = zmq.Context()
    context.rcvtimeo = context.sndtimeo = 60_000
    yield context.socket
    context.destroy(linger=0)
