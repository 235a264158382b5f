"""``--uhd`` and ``--soapy``, with substitutes in place of the drivers' constructors."""

import os
import re
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from gnuradio import soapy, uhd
from numpy.testing import assert_array_equal

from blocks.wiring import until
from pcaps import records
from radios import SoapySink, UsrpSink, UsrpSource, list_rates
from rlchest import transmit_wifi
from rlchest.flowgraphs import radios as opening
from rlchest.flowgraphs import running, sending
from rlchest.links.catalogue import load_link
from rlchest.recordings import open_recording
from rlchest.transfer.bursts import demodulate
from rlchest.waveform.dsp.resample import Resampler

REAL = {"usrp_source": uhd.usrp_source, "usrp_sink": uhd.usrp_sink, "source": soapy.source, "sink": soapy.sink}
LINK = "--link mimo-2x2 --frequency 915e6"


def fits_binding(name, method, arguments):
    """Whether the installed binding, by the signatures in its docstring, takes these arguments."""
    for signature in re.findall(rf"{method}\(self: [\w.]+(.*)\) ->", getattr(REAL[name], method).__doc__):
        parameters = re.findall(r", \w+: ([^=]+?)( = [^,]*)?(?=, \w+:|$)", signature)
        given = zip(arguments, parameters, strict=False)
        if sum(not default for _, default in parameters) <= len(arguments) <= len(parameters) and all(
            type(value).__name__ in kind.lower().replace("sequence", "list") for value, (kind, _) in given
        ):
            return True
    return False


@pytest.fixture
def plug_in(monkeypatch):
    """Makes ``block`` the next radio. Each call to it must fit the real binding, and is listed in the result."""

    def plug(name, block, *, rate=2e6, frequency=915e6, gain=30.0, boards=1, locked=True):
        calls = []
        answers = dict.fromkeys(method for method in dir(REAL[name]) if method.startswith("set_"))
        answers = {method: None for method in answers if not hasattr(block, method)} | {
            **dict.fromkeys(("get_samp_rate", "get_sample_rate"), rate),
            **dict.fromkeys(("get_center_freq", "get_frequency"), frequency),
            "get_gain": gain,
            "get_bandwidth": 56e6,
            "get_bandwidth_range": [],
            "has_gain_mode": True,
            "get_num_mboards": boards,
            "get_mboard_sensor_names": ["ref_locked"],
            "get_mboard_sensor": SimpleNamespace(to_bool=lambda: locked),
        }

        def answering(method, answer):
            def call(*arguments):
                assert fits_binding(name, method, arguments), (method, arguments)
                calls.append((method, *arguments))
                return answer

            return call

        for method, answer in answers.items():
            setattr(block, method, answering(method, answer))
        monkeypatch.setattr(uhd if name.startswith("usrp") else soapy, name, answering("__init__", block))
        return calls

    return plug


def test_the_check_of_bindings_can_fail():
    assert fits_binding("source", "set_gain", (0, 3.0))
    assert not fits_binding("source", "set_gain", (3.0, 0))
    assert not fits_binding("source", "__init__", ("", "fc32", 1))


def test_wifi_hears_a_usrp_and_times_frames_across_an_overflow(plug_in, command):
    frames = [bytes([n]) * 100 for n in range(3)]
    air = np.hstack([np.pad(transmit_wifi(frame, 12, append_fcs=True), ((0, 0), (0, 10_000))) for frame in frames])
    calls = plug_in("usrp_source", UsrpSource(air, 10e6, overflows=[(5000, 3000)]), rate=10e6, frequency=5.9e9)
    status, account, notes = command("wifi --uhd type=b200 --frequency 5.9e9 -o out.pcap --threads 1 --json")
    assert (status, account["overflows"], account["bandwidth"]) == (0, 1, 10e6)
    assert ("set_samp_rate", 10e6) in calls
    assert "1 overflow: the host fell behind" in notes
    times, heard = zip(*records(Path("out.pcap").read_bytes()), strict=True)
    assert [frame[:-4] for frame in heard] == frames
    assert np.diff(times) == pytest.approx([air.shape[1] / 3 / 10e6] * 2, abs=2e-6)
    assert time.gmtime(times[0]).tm_year > 2020


def test_wifi_refuses_a_radio_that_is_too_slow_for_the_channel(plug_in, command):
    plug_in("source", UsrpSource(np.zeros((1, 9000)), 3.2e6), rate=3.2e6)
    status, _, notes = command("wifi --soapy driver=rtlsdr --frequency 915e6 -o out.pcap --threads 1")
    assert (status, os.listdir()) == (2, [])
    assert "cannot carry a channel of 20 MHz" in notes


def test_a_usrp_is_tuned_heard_and_recorded(plug_in, command, bursts, payload):
    air = np.hstack(bursts)
    calls = plug_in("usrp_source", UsrpSource(air, 2e6, endless=True))
    status, account, _ = command(
        f"rx --uhd type=b200 {LINK} --gain 30 --antenna RX2,TX/RX --clock-source external --time-source external "
        "-o got --record rec --json --threads 2"
    )
    assert (status, account["overflows"], Path("got").read_bytes()) == (0, 0, payload)
    assert (calls[0][1], list(calls[0][2].channels), calls[0][2].cpu_format) == ("type=b200", [0, 1], "fc32")
    for wanted in [
        ("set_samp_rate", 2e6),
        ("set_center_freq", 915e6, 1),
        ("set_gain", 30, 1),
        ("set_antenna", "RX2", 0),
        ("set_antenna", "TX/RX", 1),
        ("set_clock_source", "external", uhd.ALL_MBOARDS),
        ("set_time_source", "external", uhd.ALL_MBOARDS),
    ]:
        assert wanted in calls
    methods = [call[0] for call in calls]
    assert methods.index("set_time_unknown_pps") > methods.index("set_samp_rate")
    with open_recording(["rec"]) as recording:
        assert (recording.frequency, recording.sample_rate, recording.link["name"]) == (915e6, 2e6, "mimo-2x2")
        assert_array_equal(recording.read(air.shape[1] - 64), air[:, :-64])


def test_a_usrp_gets_its_filter_its_oscillators_offset_and_its_wire_format(plug_in, command):
    calls = plug_in("usrp_source", UsrpSource(np.zeros((1, 9000)), 20e6), rate=20e6)
    command("wifi --uhd x --frequency 915e6 --lo-offset -11e6 --wire-format sc8 -o out.pcap --threads 1")
    ((_, request, _),) = (call for call in calls if call[0] == "set_center_freq")
    assert (request.target_freq, request.rf_freq, calls[0][2].otw_format) == (915e6, 904e6, "sc8")
    assert ("set_bandwidth", 42e6, 0) in calls


@pytest.mark.parametrize("rounds", [1, 2])
def test_an_overflow_costs_its_frame_until_a_repeat_brings_it(rounds, plug_in, command, bursts, payload):
    gap = (2 * bursts[0].shape[1] + 3000, 4000)
    plug_in("usrp_source", UsrpSource(np.hstack(bursts * rounds), 2e6, overflows=[gap], retunes=[100]))
    status, account, notes = command(f"rx --uhd x {LINK} -o got --json")
    assert account["overflows"] == 1
    assert "1 overflow:" in notes
    if rounds == 1:
        assert (status, account["frames"], account["missing"]) == (1, 5, [[2436, 3654]])
    else:
        assert (status, Path("got").read_bytes()) == (0, payload)


def test_a_soapy_radio_that_takes_another_rate_and_gain(plug_in, command, bursts, payload):
    air = Resampler(2 / 2.048, np.zeros(2)).push(np.hstack(bursts))
    calls = plug_in("source", UsrpSource(air, 2.048e6, endless=True), rate=2.048e6)
    status, account, notes = command(f"rx --soapy driver=lime {LINK} --gain 90 --antenna LNAW -o got --json")
    assert (status, account["overflows"], Path("got").read_bytes()) == (0, None, payload)
    assert calls[0][1:4] == ("driver=lime", "fc32", 2)
    assert {("set_frequency", 1, 915e6), ("set_gain_mode", 1, False), ("set_antenna", 1, "LNAW")} <= set(calls[1:])
    assert "2048000 samples/s" in notes
    assert "gain is 30 dB" in notes


@pytest.mark.parametrize(("wanted", "taken"), [(2.2e6, 3e6), (2e6, 2e6), (9e6, 4e6)])
def test_a_soapy_radio_is_given_a_rate_that_it_lists(wanted, taken, plug_in, command, bursts, payload):
    air = Resampler(2e6 / taken, np.zeros(2)).push(np.hstack(bursts))
    plug_in("source", source := UsrpSource(air, taken, endless=True), rate=taken)
    rates = list_rates(source, [1e6, 2e6, 3e6, 4e6])
    status, _, notes = command(f"rx --soapy driver=hackrf {LINK} --rate {wanted} -o got --threads 1")
    assert (status, rates, Path("got").read_bytes()) == (0, [taken] * 2, payload)
    assert ("resampled" in notes) == (wanted != taken)


@pytest.mark.parametrize(
    ("device", "channels", "gaps", "counted"),
    [("driver=bladerf", 2, 0, None), ("serial=1,driver=bladerf", 1, 0, 0), ("driver=uhd", 2, 0, 0), ("x", 2, 1, 1)],
)
def test_no_overflows_is_said_only_of_a_driver_that_would_report_one(device, channels, gaps, counted, plug_in, command):
    plug_in("source", UsrpSource(np.zeros((channels, 9000)), 2e6, overflows=[(3000, 500)] * gaps))
    line = f"rx --soapy {device} --link siso --channels {channels} --frequency 915e6 -o got --json --threads 1"
    assert command(line)[1]["overflows"] == counted


@pytest.mark.parametrize(
    "line",
    [
        f"rx --uhd x {LINK} -o got --record rec --threads 1",
        f"tx sent --soapy x {LINK}",
        "wifi --uhd x --frequency 915e6 -o got --threads 1",
    ],
)
def test_a_stream_that_cannot_start_is_one_line(line, plug_in, command, payload):
    def start():
        raise RuntimeError("the master clock is too fast for two channels")

    for name, radio in [("usrp_source", UsrpSource(np.zeros((2, 9)), 2e6)), ("sink", SoapySink(2, 2e6))]:
        plug_in(name, radio)
        radio.start = start
    status, _, notes = command(line)
    assert (status, notes.count("\n"), os.listdir()) == (2, 1, ["sent"])
    assert "master clock" in notes


@pytest.mark.parametrize("patience", [0, 1e9])
def test_a_flowgraph_whose_start_never_returns_is_given_up(patience, monkeypatch):
    monkeypatch.setattr(running, "_START_SECONDS", patience)
    monkeypatch.setattr(running, "_START_GRACE", 0)
    release = threading.Event()
    stuck = SimpleNamespace(start=release.wait, wait=lambda: None, stop=lambda: pytest.fail("it would wait for ever"))
    with pytest.raises(ValueError, match="did not start"):
        running.run(stuck, [], tick=lambda: bool(patience))
    release.set()


def test_live_silence_is_diagnosed_as_a_file_is(plug_in, command, bursts):
    mirrored = np.hstack(bursts).conj()
    mirrored.T.tofile("air.cf32")
    from_file = command("rx air.cf32 --channels 2 --link mimo-2x2 -o got --json")[1]
    Path("got").write_text("older")
    plug_in("usrp_source", UsrpSource(mirrored, 2e6))
    status, account, _ = command(f"rx --uhd x {LINK} -o got --json")
    assert (status, account["notes"][-1], Path("got").read_text()) == (1, from_file["notes"][-1], "older")
    assert "--swap-iq" in account["notes"][-1]
    plug_in("usrp_source", UsrpSource(mirrored, 2e6))
    assert command(f"rx --uhd x {LINK} -o got --swap-iq")[0] == 0


@pytest.mark.parametrize("flag", ["", "--offset 2.5e5"])
def test_live_a_signal_aside_is_received(plug_in, command, bursts, flag):
    air = np.hstack(bursts)
    plug_in("usrp_source", UsrpSource((air * np.exp(0.25j * np.pi * np.arange(air.shape[1]))).astype("c8"), 2e6))
    status, account, _ = command(f"rx --uhd x {LINK} -o got --json {flag}")
    assert (status, account["frequency_offset"]) == (0, pytest.approx(2.5e5, abs=2e4))


def test_keep_listening_outlasts_the_file(plug_in, command, bursts):
    air = np.hstack(bursts)
    plug_in("usrp_source", source := UsrpSource(air, 2e6, endless=True))
    start = time.monotonic()
    command(f"rx --uhd x {LINK} -o got --keep-listening --duration 0.6")
    assert time.monotonic() - start > 0.6
    assert source.position > air.shape[1]


def test_a_usrp_gets_timed_bursts_and_stays_open_until_they_are_sent(plug_in, command, payload):
    calls = plug_in("usrp_sink", sink := UsrpSink(2, 2e6, length_tag="packet_len"))
    closed = []
    sink.stopped = lambda: closed.append(sink.get_time_now().get_real_secs())
    status, _, notes = command(f"tx sent --uhd x {LINK} --repeat 2")
    assert (status, calls[0][3], len(sink.bursts)) == (0, "packet_len", 12)
    assert set(sink.complaints) <= {"a burst is late"}  # which a loaded machine can cause
    assert all(burst.time for burst in sink.bursts)
    assert closed[-1] > sink.bursts[-1].time + sink.bursts[-1].length / 2e6
    assert b"".join(report.frame.payload for report in demodulate(load_link("mimo-2x2"), sink.samples)) == 2 * payload
    assert "12 bursts" in notes


def payloads(samples):
    return [report.frame.payload for report in demodulate(load_link("mimo-2x2"), samples) if report.frame]


@pytest.mark.parametrize(("depth", "rounds"), [(1 << 22, 30), (1 << 18, 1)])
def test_a_soapy_radio_plays_its_whole_queue_before_it_is_closed(depth, rounds, plug_in, command, payload):
    plug_in("sink", sink := SoapySink(2, 2e6, depth=depth))
    assert command(f"tx sent --soapy x {LINK} --repeat {rounds}")[0] == 0
    assert b"".join(payloads(sink.aired)) == rounds * payload


def test_bytes_from_an_idle_pipe_do_not_stay_in_a_soapy_radios_buffer(plug_in, interrupted, feed):
    plug_in("sink", sink := SoapySink(2, 2e6))

    def send_and_hear():
        feed(b"hello")
        until(lambda: sink.aired.any())

    assert interrupted(f"tx - --soapy x {LINK}", send_and_hear)[0] == 1
    assert payloads(sink.aired) == [b"hello"]


def test_a_radio_that_takes_no_samples_ends_the_run(plug_in, command, payload, monkeypatch):
    monkeypatch.setattr(sending, "_DEAD_TICKS", 1)
    plug_in("sink", sink := SoapySink(2, 2e6))
    sink.work = lambda *_: time.sleep(0.01) or 0
    status, _, notes = command(f"tx sent --soapy x {LINK}")
    assert (status, "stopped taking samples" in notes) == (2, True)


def test_an_endless_repeat_ends_at_a_signal_on_a_whole_burst(plug_in, interrupted, payload):
    plug_in("usrp_sink", sink := UsrpSink(2, 2e6, length_tag="packet_len"))

    def await_a_repeat():
        deadline = time.monotonic() + 60
        while len(sink.bursts) < 8 and time.monotonic() < deadline:
            time.sleep(0.005)

    status, _, notes = interrupted(f"tx sent --uhd x {LINK} --repeat", await_a_repeat)
    assert status == 0
    assert f"sent {len(sink.bursts)} bursts" in notes
    assert sink.bursts[-1].samples.shape[1] == sink.bursts[-1].length


@pytest.mark.parametrize(
    ("fault", "message"), [({"frequency": 2.2e9}, "tunes to 2200000000 Hz"), ({"locked": False}, "does not lock")]
)
def test_a_radio_that_does_otherwise_sends_nothing(fault, message, plug_in, command, payload, monkeypatch):
    monkeypatch.setattr(opening, "_LOCK_SECONDS", 0)
    plug_in("usrp_sink", sink := UsrpSink(2, 2e6), **fault)
    status, _, notes = command(f"tx sent --uhd x {LINK} --clock-source external")
    assert (status, sink.bursts) == (2, [])
    assert message in notes


def test_a_drivers_error_is_one_line(command, monkeypatch):
    def absent(*_):
        raise RuntimeError("LookupError: KeyError: No devices found for ----->\nDevice Address:\n    type: b200\n")

    monkeypatch.setattr(uhd, "usrp_source", absent)
    status, _, notes = command(f"rx --uhd type=b200 {LINK} -o got")
    assert (status, notes.count("\n"), os.listdir()) == (2, 1, [])
    assert "No devices found" in notes


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rx -o got", "is required"),
        ("tx sent", "is required"),
        ("rx --uhd x -o got", "give --frequency"),
        ("tx sent --soapy x", "give --frequency"),
        (f"rx rec --uhd x {LINK} -o got", "cannot go together"),
        (f"tx sent -o rec --uhd x {LINK}", "cannot go together"),
        (f"tx sent --soapy x --uhd x {LINK}", "cannot go together"),
        ("rx rec --gain 0 -o got", "--gain is only for a radio"),
        (f"rx --soapy x {LINK} --wire-format sc8 -o got", "only for --uhd"),
        ("rx rec --lo-offset 0 -o got", "only for a radio"),
        ("rx rec --keep-listening -o got", "--keep-listening is only"),
        ("tx sent -o rec --repeat 2", "--repeat is only"),
        (f"tx - --uhd x {LINK} --repeat", "pipe cannot be repeated"),
        (f"tx absent --uhd x {LINK}", "absent"),
        (f"tx sent --uhd x {LINK} --channels 1", "--channels is only"),
        (f"tx sent --uhd x {LINK} --antenna A,B,C", "one for each"),
        (f"tx sent --uhd x {LINK} --rate 1e5", "does not suit"),
        (f"tx sent --uhd x {LINK} --gain nan", "--gain"),
        (f"rx --uhd x {LINK} -o got --format cu8", "--format is only"),
        (f"rx --uhd x {LINK} -o got --channels 0", "--channels"),
        (f"rx --uhd x {LINK} -o got --rate nan", "--rate"),
        (f"rx --uhd x {LINK} -o got --estimator genie", "genie"),
        (f"rx --uhd x {LINK} -o absent/got", "no folder"),
        (f"rx --uhd x {LINK} -o got --record absent/rec", "no folder"),
        (f"rx --uhd x {LINK} -o got.cf32 --record got.cf32", "both write"),
        (f"rx --uhd x {LINK} -o got --record -", "standard output"),
        (f"rx --uhd x {LINK} -o got --publish nowhere", "not a ZeroMQ address"),
        (f"rx --uhd x {LINK} -o got --publish ipc://sent", "not a socket"),
    ],
)
def test_bad_flags_are_refused_before_a_device_is_touched(line, message, command, payload):
    status, _, notes = command(line)
    assert (status, notes.count("\n"), os.listdir()) == (2, 1, ["sent"])
    assert message in notes
