"""``wifi-tx`` to substitute radios and to a socket."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq
from numpy.testing import assert_allclose, assert_array_equal

from radios import SoapySink, UsrpSink
from rlchest.flowgraphs.radios import Radio

TRAFFIC = "wifi-tx --bandwidth 5e6 --packets 5 --length 50"


@pytest.fixture
def recorded(command):
    def record(flags):
        assert command(f"{TRAFFIC} {flags} -o air.cf32")[0] == 0
        return np.fromfile("air.cf32", np.complex64)

    return record


@pytest.fixture
def plug_in(monkeypatch):
    def plug(block, clock=None):
        radio = Radio(block, 1, 5e6, 5.9e9, clock, [], False)
        monkeypatch.setattr("rlchest.flowgraphs.radios.open_radio", lambda *_, **__: radio)
        return block

    return plug


def test_a_usrp_gets_each_packet_with_its_time(command, plug_in):
    usrp = UsrpSink(1, 5e6)
    plug_in(usrp, lambda: usrp.get_time_now().get_real_secs())
    assert command(f"{TRAFFIC} --interval 0.15 --uhd type=b200 --frequency 5.9e9")[0] == 0
    assert not usrp.complaints
    assert_allclose(np.diff([burst.time for burst in usrp.bursts]), [0.15] * 4, atol=1e-8)


def test_close_packets_share_a_burst(command, plug_in, recorded):
    usrp = UsrpSink(1, 5e6)
    plug_in(usrp, lambda: usrp.get_time_now().get_real_secs())
    assert command(f"{TRAFFIC} --interval 3e-4 --uhd type=b200 --frequency 5.9e9")[0] == 0
    assert (len(usrp.bursts), usrp.complaints) == (1, [])
    assert_array_equal(np.trim_zeros(usrp.samples[0]), np.trim_zeros(recorded("--interval 3e-4")))


def test_a_radio_without_a_clock_gets_the_silence(command, plug_in, recorded):
    radio = plug_in(SoapySink(1, 5e6))
    assert command(f"{TRAFFIC} --interval 0.02 --soapy driver=none --frequency 5.9e9")[0] == 0
    air = recorded("--interval 0.02")
    assert_array_equal(radio.aired[0, : len(air)], air)


def test_a_socket_gets_the_silence(command, recorded):
    air = recorded("--interval 0.02").tobytes()

    def listen():
        with zmq.Context() as context, context.socket(zmq.PULL) as socket:
            socket.connect("ipc://air")
            heard = b""
            while len(heard) < len(air) and socket.poll(20_000):
                heard += socket.recv()
            return heard[: len(air)]

    with ThreadPoolExecutor(1) as pool:
        heard = pool.submit(listen)
        assert command(f"{TRAFFIC} --interval 0.02 --zmq ipc://air")[0] == 0
        assert heard.result() == air
