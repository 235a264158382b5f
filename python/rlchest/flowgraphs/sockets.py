"""ZeroMQ: samples as GNU Radio's PUSH Sink and PULL Source carry them, and telemetry as JSON.

The stock blocks are not used: they queue a thousand messages for a slow peer, and on closing drop what it has
not taken within a second.
"""

import json
import math
import re
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import zmq
from zmq.utils.monitor import recv_monitor_message

from rlchest.arrays import Complex
from rlchest.errors import InputError
from rlchest.flowgraphs.signals import Stop
from rlchest.transfer.bursts import Report

_Self = TypeVar("_Self", bound="_Socket")
_POLL_MS = 50
_QUEUED = 16  # messages of samples at each end; beyond them the sender waits
_QUEUED_REPORTS = 1000  # for each subscriber; beyond them it misses some
_GRACE = 1.0  # seconds given to what is under way when a run is stopped, and to a receiver that has left
_IPC_BUFFER = 1 << 20  # bytes; more than the kernel holds for a Unix socket


def endpoint(address: str) -> str:
    """ZeroMQ's form of ``PORT``, ``HOST:PORT``, ``tcp://HOST:PORT`` or ``ipc://PATH``. No host is 127.0.0.1."""
    if re.fullmatch("ipc://.+", address):
        return address
    parts = re.fullmatch(r"(?:tcp://)?(?:([\w.*-]*):)?([0-9]{1,5})", address)
    if not parts or not 0 < int(parts[2]) < 1 << 16:
        raise InputError(f"{address!r} is not a ZeroMQ address; give PORT, HOST:PORT, tcp://HOST:PORT or ipc://PATH")
    return f"tcp://{parts[1] or '127.0.0.1'}:{int(parts[2])}"


class _Socket:
    """A context manager for one socket. Only a PULL socket connects; the others bind."""

    def __init__(self, kind: int, address: str, queued: int) -> None:
        self.name = endpoint(address)
        self._kind, self._queued = kind, queued

    def __enter__(self: _Self) -> _Self:
        path = Path(self.name.removeprefix("ipc://"))
        if self.name.startswith("ipc://") and path.exists() and not path.is_socket():  # binding would delete it
            raise InputError(f"{path} exists and is not a socket; choose another path")
        self._context = zmq.Context()
        self._socket = self._context.socket(self._kind)
        self._socket.hwm, self._socket.linger = self._queued, 0
        try:
            self._attach()
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise InputError(f"cannot use {self.name}: {zmq.strerror(error.errno)}; give another address") from None
        return self

    def __exit__(self, *_: Any) -> None:
        self._context.destroy()

    def _attach(self) -> None:
        self._socket.bind(self.name)


class SampleInlet(_Socket):
    """Takes messages of interleaved complex64. A message holds whole vectors, so antennas cannot slip."""

    def __init__(self, address: str, antennas: int) -> None:
        super().__init__(zmq.PULL, address, _QUEUED)
        self.antennas, self.misfits = antennas, 0
        if self.name.startswith("tcp://*"):
            raise InputError(f"the receiver connects, and {self.name} names no host; give the sender's")

    def _attach(self) -> None:
        self._socket.connect(self.name)

    def samples(self, stop: Stop) -> Iterator[Complex | None]:
        """(antennas, n) for each message, or None for a pause. After ``stop``, what has already arrived."""
        received_any, deadline = False, math.inf
        while time.monotonic() < deadline:
            if stopping := stop():
                deadline = min(deadline, time.monotonic() + _GRACE)
            if not self._socket.poll(0 if stopping else _POLL_MS):
                if stopping:
                    return
                yield None
            elif len(message := self._socket.recv(copy=False)) % (8 * self.antennas):
                if not received_any:
                    raise InputError(
                        f"a message of {len(message)} bytes from {self.name} is not cf32 samples of {self.antennas} "
                        "antennas; give --channels, and have the sender pass no tags"
                    )
                self.misfits += 1
            elif len(message):
                received_any = True
                yield np.frombuffer(message.buffer, np.complex64).reshape(-1, self.antennas).T


class SampleOutlet(_Socket):
    """Sends to a `SampleInlet`, and waits while that is slow or has not come yet."""

    def __init__(self, address: str) -> None:
        super().__init__(zmq.PUSH, address, _QUEUED)
        self._receivers, self._vector_bytes = 0, 0
        self._disconnected_at = math.inf

    def _attach(self) -> None:
        self._events = self._socket.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        super()._attach()

    def disconnected_for(self) -> float:
        """The seconds since the last receiver left; negative while one is there, or none has had samples yet."""
        while self._events.poll(0):
            self._receivers += 1 if recv_monitor_message(self._events)["event"] == zmq.EVENT_ACCEPTED else -1
            self._disconnected_at = math.inf if self._receivers or not self._vector_bytes else time.monotonic()
        return time.monotonic() - self._disconnected_at

    def send(self, samples: Complex, stop: Stop, patience: float = _GRACE) -> bool:
        """Queue (antennas, n). False if ``stop`` came first, or the receiver has left for ``patience`` seconds."""
        message = np.ascontiguousarray(samples.T, np.complex64)
        while self.disconnected_for() < patience:
            try:
                self._socket.send(message, zmq.NOBLOCK)
            except zmq.Again:
                if stop():
                    break
                self._socket.poll(_POLL_MS, zmq.POLLOUT)
            else:
                self._vector_bytes = 8 * len(samples)
                return True
        return False

    def drain(self, stop: Stop) -> bool:
        """Close, once the receiver has taken everything or has left. False if ``stop`` has cut that short."""
        if self.name.startswith("ipc://") and self._vector_bytes:
            # libzmq drops what a Unix socket still holds when its sender closes, so fill the socket with silence.
            self.send(np.zeros((self._vector_bytes // 8, _IPC_BUFFER // self._vector_bytes)), stop, patience=0)
        self._socket.disable_monitor()
        self._events.close(linger=0)
        self._socket.close(linger=-1)
        # Only `term` tells when the queue is empty, and it cannot be interrupted.
        closing = threading.Thread(target=self._context.term, daemon=True)
        self._context, deadline = zmq.Context(), math.inf
        closing.start()
        while closing.is_alive() and time.monotonic() < deadline:
            closing.join(_POLL_MS / 1000)
            if stop():
                deadline = min(deadline, time.monotonic() + _GRACE)
        return not closing.is_alive()


class Publisher(_Socket):
    """Publishes one JSON object for each burst. A slow subscriber never holds up the receiver."""

    def __init__(self, address: str) -> None:
        super().__init__(zmq.PUB, address, _QUEUED_REPORTS)

    def _attach(self) -> None:
        self._socket.linger = int(1000 * _GRACE)
        super()._attach()

    def publish(self, report: Report) -> None:
        fields = report.telemetry() | {
            "transfer": report.frame.transfer if report.frame else -1,
            "channel": np.stack([report.channel.real, report.channel.imag], axis=-1),
        }
        self._socket.send_string(json.dumps({key: _plain(value) for key, value in fields.items()}, allow_nan=False))


def _plain(value: Any) -> Any:
    """As lists and numbers, with null for what is not finite."""
    array = np.asarray(value)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
