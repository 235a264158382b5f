"""`transmit_wifi` and `receive_wifi`, and what a live receiver relies on."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from helpers import normal
from rlchest import InputError, receive_wifi, transmit_wifi
from rlchest.wifi.mac import append_fcs
from rlchest.wifi.scrambler import scramble
from rlchest.wifi.transmitter import PacketModulator

NEW_KERNELS = """
import gc
import numpy as np
from numba.core.dispatcher import Dispatcher
from helpers import normal
from rlchest import transmit_wifi
from rlchest.wifi.stream import decode_packets, packets_in, warm_up

def loaded():
    return {(each.__name__, str(kind)) for each in gc.get_objects() if type(each).__mro__[1:2] == (Dispatcher,)
            for kind in each.signatures}

rng, outcomes = np.random.default_rng(1), set()
for estimator in ("lmmse", "em", lambda seen: seen.channel, "sta", "rl-em", "em-select"):
    warm_up(estimator)
    before = loaded()
    assert len(before) > 10
    for rate, antennas, noise in [(6, 1, 0.25), (54, 1, 0.03), (24, 3, 0.1), ("MCS8", 2, 0.2), ("MCS13", 3, 0.03)]:
        sent = transmit_wifi([rng.bytes(10), rng.bytes(150)], rate, sample_rate=20e6 * antennas, append_fcs=True)
        heard = normal(rng, antennas, len(sent)) @ sent + noise * normal(rng, antennas, sent.shape[1])
        packets = list(packets_in(heard, 20e6, 20e6 * antennas))
        outcomes |= {report.outcome for report in decode_packets(packets, 20e6, estimator, detailed=antennas < 3)}
    print(*sorted(loaded() - before), end="")
assert outcomes >= {"decoded", "failed"}
"""


def test_after_warming_up_no_kernel_is_compiled_while_samples_flow():
    assert subprocess.check_output([sys.executable, "-c", NEW_KERNELS], cwd=Path(__file__).parents[1], text=True) == ""


@pytest.mark.parametrize(
    ("rate", "bandwidth", "sample_rate", "options"),
    [
        (6, 20e6, None, {}),
        (54, 10e6, 12.5e6, {}),
        ("mcs7", 20e6, 61.44e6, {"short_guard": True}),
        ("MCS11", 20e6, None, {"aggregate": True}),
    ],
    ids=str,
)
def test_frames_come_back_with_their_measurements(rng, rate, bandwidth, sample_rate, options):
    frames = [append_fcs(rng.bytes(size)) for size in (10, 300, 77)]
    sent = transmit_wifi(frames, rate, bandwidth, sample_rate, **options)
    assert sent.dtype == np.complex64
    assert abs(sent).max() <= 1
    heard = sent * np.exp(2j * np.pi * 30e3 / (sample_rate or bandwidth) * np.arange(sent.shape[1]))
    reports = receive_wifi(heard + 0.004 * normal(rng, *heard.shape), bandwidth, sample_rate)
    assert [frame for report in reports for frame in report.frames] == frames
    assert len(reports) == (1 if "aggregate" in options else 3)
    first = reports[0]
    assert (first.outcome, first.rate, first.from_pilots) == ("decoded", str(rate).upper(), len(first.frames))
    assert first.time * bandwidth == pytest.approx(16, abs=3)
    assert first.signal_db == pytest.approx(10 * np.log10(0.25**2 / len(sent)), abs=0.5)
    assert first.frequency_offset == pytest.approx(30e3, abs=500)
    assert first.channel.shape == (1, 57 if "mcs" in str(rate).lower() else 53, len(sent), len(sent))


def test_each_packet_has_another_scrambler_seed():
    first, second = transmit_wifi([bytes(100)] * 2).reshape(2, -1)
    assert np.array_equal(first[:400], second[:400])
    assert abs(np.vdot(first[420:], second[420:])) < 0.5 * np.vdot(first[420:], first[420:]).real


def test_a_packet_with_a_high_peak_is_scaled_down_rather_than_clipped():
    frame = append_fcs(scramble(np.zeros(200, np.uint8), 1)[2:].tobytes())  # all zeros on the air, so the tones add up
    sent = transmit_wifi(frame, 54)
    assert 0.99 < abs(sent).max() <= 1
    assert receive_wifi(sent[0])[0].frames == [frame]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
@pytest.mark.parametrize("place", [100, 250, 370, 600])
def test_a_wild_sample_costs_no_other_packet_and_no_warning(value, place):
    (samples,) = transmit_wifi([b"first frame", b"second frame"], append_fcs=True)
    samples[place : place + 20] = value
    assert receive_wifi(samples)[-1].frames == [append_fcs(b"second frame")]


def test_nothing_gives_nothing():
    assert receive_wifi(transmit_wifi([])) == []


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: receive_wifi(np.zeros(500)), "must be complex"),
        (lambda: receive_wifi(np.zeros((500, 2), complex)), r"\(antennas, n\)"),
        (lambda: receive_wifi(np.zeros(500, complex), 20), "no bandwidth"),
        (lambda: receive_wifi(np.zeros(500, complex), sample_rate=2e6), "cannot carry"),
        (lambda: receive_wifi(np.zeros(500, complex), estimator="emm"), "did you mean 'em'"),
        (lambda: transmit_wifi("text"), "cannot send a str"),
        (lambda: transmit_wifi([1, 2]), "give a frame as bytes"),
        (lambda: transmit_wifi([b"frame"], aggregate=True), "need an HT rate"),
        (lambda: transmit_wifi(bytes(4092), append_fcs=True), "4095"),
    ],
    ids=range(9),
)
def test_bad_input_is_refused_by_name(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.parametrize("kind", [bytearray, memoryview])
def test_a_burst_takes_any_kind_of_bytes(kind):
    ours, wanted = (PacketModulator(6, append_fcs=True).burst(frame) for frame in (kind(b"frame"), b"frame"))
    np.testing.assert_array_equal(ours, wanted)
