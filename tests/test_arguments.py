"""An argument of the wrong type is named."""

import numpy as np
import pytest

import rlchest

SAMPLES = np.zeros(600, np.complex64)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rlchest.receive_wifi(SAMPLES, sample_rate="20e6"), "sample_rate must be a number or None"),
        (lambda: rlchest.receive_wifi([[1j, 2], [3]]), "samples must be an array"),
        (lambda: rlchest.transmit_wifi(b"a", 6, 20e6, "40e6"), "sample_rate must be a number"),
        (lambda: rlchest.demodulate("siso", [[1j, 2], [3]]), "samples must be an array"),
        (lambda: rlchest.demodulate("siso", SAMPLES, offset="1e3"), "offset must be a number"),
        (lambda: rlchest.modulate("siso", [b"a"]), "each item of which is a Frame"),
        (lambda: rlchest.load_link(2), "source must be text"),
    ],
)
def test_in_the_library(call, words):
    with pytest.raises(rlchest.InputError, match=words):
        call()


@pytest.mark.parametrize(
    ("block", "name", "value"),
    [
        ("wifi_receiver", "antennas", 2.0),
        ("wifi_receiver", "threads", -1),
        ("wifi_receiver", "sample_rate", "20e6"),
        ("receiver", "threads", -1),
        ("receiver", "symbols", "yes"),
        ("vehicular_channel", "seed", 0.5),
        ("transmitter", "pad_to", "8"),
    ],
)
def test_in_the_blocks(block, name, value):
    with pytest.raises(rlchest.InputError, match=f"{name} must be"):
        getattr(pytest.importorskip("gnuradio.rlchest"), block)(**{name: value})
