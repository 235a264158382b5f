"""What other programs say in a file's name."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.io import wavfile

from rlchest.errors import InputError
from rlchest.recordings import RecordingWriter, open_recording
from rlchest.recordings.names import fill_in_from_name
from rlchest.recordings.sources import Source

FLOATS, SIGNED, UNSIGNED = ("<f4", 1, 0), ("i1", 128, 0), ("u1", 128, 128)  # type, full scale, zero


def write(name, samples, kind, scale, zero):
    (samples.view(np.float32) * scale + zero).astype(kind).tofile(name)


@pytest.mark.parametrize(
    ("name", "stored", "rate", "frequency"),
    [
        ("gqrx_20240101_120000_915000000_2400000_fc.raw", FLOATS, 2.4e6, 915e6),
        ("g001_433.92M_250k.cu8", UNSIGNED, 250e3, 433.92e6),
        ("g017_868.3M_1024k.cs16", ("<i2", 32768, 0), 1.024e6, 868.3e6),
        ("door-f2.411200e+09-s5.000000e+06-t20240101120000.cfile", FLOATS, 5e6, 2411.2e6),
        ("HackRF-20240101_120000-433_92MHz-2MSps-1_75MHz.complex16s", SIGNED, 2e6, 433.92e6),
        ("RTL-SDR-20240101_120000-1_09GHz-2_048MSps.complex16u", UNSIGNED, 2.048e6, 1.09e9),
        ("USRP-20240101_120000-915MHz-250KSps-250KHz.complex", FLOATS, 250e3, 915e6),
        ("a.complex32s", ("<i2", 32768, 0), None, None),
        ("a.complex32u", ("<u2", 32768, 32768), None, None),
        ("a.sc16q11", ("<i2", 2048, 0), None, None),
    ],
)
def test_a_raw_file_is_read_as_its_name_says(name, stored, rate, frequency, signal, load):
    write(name, signal[0], *stored)
    samples, recording = load(name)
    assert_array_equal(samples, signal[:1])
    assert (recording.sample_rate, recording.frequency) == (rate, frequency)
    assert [name in note for note in recording.notes] == [True]


@pytest.mark.parametrize(
    "name",
    [
        "SDRSharp_20240101_120000Z_433920000Hz_IQ.wav",
        "SDRSharp_20240101_120000Z_433920kHz_IQ.wav",
        "baseband_433920000Hz_12-00-00_01-01-2024.wav",
        "saved-433_92MHz-1MSps.wav",
    ],
)
def test_a_wav_has_its_frequency_from_the_name_and_its_rate_from_the_header(name, signal, load):
    wavfile.write(name, 2_400_000, signal[0].view(np.float32).reshape(-1, 2))
    recording = load(name)[1]
    assert (recording.sample_rate, recording.frequency) == (2.4e6, 433.92e6)


def test_flags_win_over_the_name(signal, load):
    write(name := "gqrx_20240101_120000_915000000_2400000_fc.raw", signal[0], *SIGNED)
    samples, recording = load(name, datatype="ci8", sample_rate=1e6)
    assert_array_equal(samples, signal[:1])
    assert (recording.sample_rate, recording.frequency) == (1e6, 915e6)
    assert "--format ci8 is used" in recording.notes[1]
    assert "--rate 1000000 is used" in recording.notes[2]


@pytest.mark.parametrize(
    "name", ["first_100k.cu8", "walk_10M_2km.cu8", "g001_0M_0k.cu8", "a-f1e+999-s1e+999-t1.cu8", "g_1M_2k/a.cu8"]
)
def test_other_numbers_in_a_name_mean_nothing(name, load):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(bytes(8))
    recording = load(name)[1]
    assert (recording.sample_rate, recording.frequency, recording.notes) == (None, None, [])


def test_a_fifo_is_named_like_a_file():
    os.mkfifo(name := "live_915M_2400k.complex16s")
    with open_recording([name]) as recording:
        assert (recording.datatype, recording.sample_rate) == ("ci8", 2.4e6)


@given(st.integers(1, 999_999), st.integers(1, 99_999))
def test_any_setting_of_rtl_433_is_read_back(kilohertz, rate):
    source = Source("", None)
    fill_in_from_name(source, Path(f"g001_{kilohertz / 1000:g}M_{rate:g}k.cu8"))
    assert (source.frequency, source.sample_rate) == (1000 * kilohertz, 1000 * rate)


def test_sigmf_is_never_written_in_a_format_that_it_has_no_name_for():
    with pytest.raises(InputError, match="only read"):
        RecordingWriter("rec", channels=1, sample_rate=1e6, datatype="sc16q11")
