import gzip
import os
import struct
import tarfile
import tracemalloc
import wave
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import wavfile

from rlchest.errors import InputError
from rlchest.recordings import open_recording


def parts(samples):
    """(n, 2 * channels) floats: I and Q of each antenna in turn."""
    return samples.T.copy().view(np.float32)


RAW = {
    "cf32": lambda x: x,
    "cfile": lambda x: x,
    "ci16": lambda x: (x * 32768).astype("<i2"),
    "SC16": lambda x: (x * 32768).astype("<i2"),
    "ci8": lambda x: (x * 128).astype("i1"),
    "cu8": lambda x: (x * 128 + 128).astype("u1"),
}


@pytest.mark.parametrize("name", RAW)
def test_raw_by_extension_by_flag_and_a_file_an_antenna(name, signal, load):
    for path in (f"all.{name}", "all.bin"):
        RAW[name](parts(signal)).tofile(path)
    singles = [f"{antenna}.{name}" for antenna in range(3)]
    for path, row in zip(singles, signal, strict=True):
        RAW[name](parts(row[None])).tofile(path)
    for samples, recording in (
        load(f"all.{name}", channels=3),
        load("all.bin", channels=3, datatype=name),
        load(*singles),
    ):
        assert_array_equal(samples, signal)
        assert (recording.channels_assumed, recording.sample_rate) == (False, None)
    assert load(f"all.{name}")[1].channels_assumed


@pytest.mark.parametrize(("paths", "channels"), [(["all.ci16"], 3), (["0.ci16", "1.ci16", "2.ci16"], None)])
def test_long_recordings_are_the_same_in_any_steps(paths, channels, signal, load):
    signal = np.tile(signal, 150)
    for path, rows in zip(paths, np.split(signal, len(paths)), strict=True):
        RAW["ci16"](parts(rows)).tofile(path)
    with open_recording(paths, channels=channels) as recording:
        pieces = [recording.read_some() for _ in range(4)]
    assert [piece.size > 0 for piece in pieces] == [True, True, True, False]
    assert_array_equal(np.hstack(pieces), signal)
    assert_array_equal(load(*paths, channels=channels, step=100_000)[0], signal)


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        (["a.bin"], {}, "give --format"),
        (["absent"], {}, "no recording"),
        (["a.cf32"], {"datatype": "cf33"}, "did you mean 'cf32'"),
        (["a.cf32"], {"channels": 0}, "1 to 256"),
        (["a.cf32"], {"sample_rate": float("nan")}, "--rate"),
        (["a.cf32", "a.cu8"], {}, "differ in format"),
        (["a.cf32", "a.cf32"], {"channels": 3}, "drop --channels"),
        (["a.cf32"] * 257, {}, "1 to 256"),
        (["a.cf32.gz"], {"datatype": "cf32"}, "compressed"),
        (["-", "-"], {}, "twice"),
    ],
)
def test_refusals(paths, options, message):
    for name in ("a.bin", "a.cf32", "a.cu8", "a.cf32.gz"):
        Path(name).write_bytes(gzip.compress(bytes(64)))
    with pytest.raises(InputError, match=message):
        open_recording(paths, **options)


def test_cut_and_unequal_files_keep_what_all_antennas_have(signal, load):
    signal[0].tofile("a.cf32")
    Path("b.cf32").write_bytes(signal[1].tobytes()[:-11])
    samples, recording = load("a.cf32", "b.cf32")
    assert_array_equal(samples, signal[:2, :-2])
    assert "5 bytes are left out" in recording.notes[0]
    assert "from 698 to 700" in recording.notes[1]


def test_a_file_that_shrinks_while_open(signal):
    np.tile(signal, 100).tofile("a.cf32")
    with open_recording(["a.cf32"]) as recording:
        os.truncate("a.cf32", 80)
        with pytest.raises(InputError, match="became shorter"):
            recording.read(10**9)


def test_memory_does_not_follow_the_length():
    with open("long.ci16", "wb") as file:
        file.truncate(100 << 20)
    tracemalloc.start()
    with open_recording(["long.ci16"], channels=4) as recording:
        total = sum(iter(lambda: recording.read(1 << 15).shape[1], 0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == (100 << 20) // 16
    assert peak < 4 << 20


@pytest.mark.parametrize("name", ["cf32", "ci16", "cu8"])
def test_wav_from_scipy(name, signal, load):
    wavfile.write("a.wav", 2_048_000, RAW[name](parts(signal[:1])))
    with open("a.wav", "ab") as file:
        file.write(b"LIST" + struct.pack("<I", 8) + bytes(8))
    samples, recording = load("a.wav")
    assert_array_equal(samples, signal[:1])
    assert (recording.sample_rate, recording.notes) == (2_048_000, [])


def test_wav_of_24_bits(signal, load):
    levels = (parts(signal[:1]) * 2**23).ravel()
    with wave.open("a.wav", "wb") as file:
        file.setparams((2, 3, 48000, 0, "NONE", ""))
        file.writeframes(b"".join(int(level).to_bytes(3, "little", signed=True) for level in levels))
    assert_array_equal(load("a.wav")[0], signal[:1])


@pytest.mark.parametrize("length", [0, 400, 10**9])
def test_wav_that_was_never_closed(length, signal, load):
    wavfile.write("a.wav", 48000, RAW["ci16"](parts(signal[:1])))
    whole = Path("a.wav").read_bytes()
    Path("a.wav").write_bytes(whole[:40] + struct.pack("<I", length) + whole[44:])
    samples, recording = load("a.wav")
    assert_array_equal(samples, signal[:1])
    assert len(recording.notes) == 1


def test_rf64_with_an_extensible_format_and_an_odd_chunk(signal, load):
    stored = signal[0].tobytes()
    chunks = [
        b"RF64\xff\xff\xff\xffWAVE",
        struct.pack("<4sIQQQI", b"ds64", 28, 0, len(stored), 700, 0),
        struct.pack("<4sIHHIIHHHHIH14x", b"fmt ", 40, 0xFFFE, 2, 10**6, 8 * 10**6, 8, 32, 22, 32, 3, 3),
        struct.pack("<4sI4x", b"auxi", 3),
        b"data\xff\xff\xff\xff" + stored + b"JUNK" + bytes(4),
    ]
    Path("a.wav").write_bytes(b"".join(chunks))
    assert_array_equal(load("a.wav")[0], signal[:1])


@pytest.mark.parametrize("dtype", ["<c8", ">c16"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("transposed", [False, True])
def test_npy_in_every_layout(dtype, order, transposed, signal, load):
    for rows in (signal, signal[:1], signal[0]):
        np.save("a.npy", np.array(rows.T if transposed else rows, dtype, order=order))
        assert_array_equal(load("a.npy")[0], np.atleast_2d(rows))


def test_npy_is_not_guessed_at(signal, load):
    np.save("short.npy", signal[:, :20])
    with pytest.raises(InputError, match="--channels 3 or 20"):
        load("short.npy")
    assert_array_equal(load("short.npy", channels=3)[0], signal[:, :20])

    np.save("real.npy", parts(signal))
    with pytest.raises(InputError, match="--format cf32"):
        load("real.npy")
    assert_array_equal(load("real.npy", datatype="cf32")[0], signal)

    np.save("pickled.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match="holds object"):
        load("pickled.npy")


def record_with_gnuradio(name, signal, detached, shorts=False):
    """Three segments, and tags at the start and in the middle as a USRP gives them."""
    gr, blocks, pmt = (pytest.importorskip(name) for name in ("gnuradio.gr", "gnuradio.blocks", "pmt"))
    tags = [
        gr.tag_utils.python_to_tag((offset, pmt.intern(key), pmt.from_double(value), pmt.PMT_F))
        for offset, key, value in [(0, "rx_rate", 2e6), (0, "rx_freq", 1e9), (450, "rx_freq", 2e9)]
    ]
    values = RAW["ci16" if shorts else "cf32"](parts(signal))
    make, kind = (
        (blocks.vector_source_s, blocks.GR_FILE_SHORT) if shorts else (blocks.vector_source_f, blocks.GR_FILE_FLOAT)
    )
    source = make(values.ravel().tolist(), False, values.shape[1], tags)
    sink = blocks.file_meta_sink(values[0].nbytes, name, 1, 1, kind, True, 300, pmt.make_dict(), detached)
    flowgraph = gr.top_block()
    flowgraph.connect(source, sink)
    flowgraph.run()
    sink.close()


@pytest.mark.parametrize("shorts", [False, True])
@pytest.mark.parametrize("name", ["attached.cf32", "detached", "detached.hdr"])
def test_file_meta_sink(name, shorts, signal, load):
    record_with_gnuradio(name.removesuffix(".hdr"), signal, name.startswith("detached"), shorts)
    samples, recording = load(name)
    assert_array_equal(samples, signal)
    assert (recording.sample_rate, recording.notes) == (2e6, [])


@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize("fault", ["cut", "killed"])
def test_file_meta_sink_left_unfinished(fault, detached, signal, load):
    record_with_gnuradio("a.dat", signal, detached)
    if fault == "cut":
        os.truncate("a.dat", os.path.getsize("a.dat") - 30)
    else:
        headers = Path("a.dat.hdr" if detached else "a.dat")
        whole = headers.read_bytes()
        count_at = whole.rindex(b"bytes\x0b") + 6
        headers.write_bytes(whole[:count_at] + bytes(8) + whole[count_at + 8 :])
    samples, recording = load("a.dat")
    assert_array_equal(samples, signal[:, :-2] if fault == "cut" else signal)
    assert "cut or was not closed" in recording.notes[0]


@pytest.mark.parametrize("name", ["a.wav", "a.npy", "a.dat", "a.sigmf-meta", "a.sigmf", "a.sigmf.gz", "a.sigmf.zip"])
def test_damage_gives_samples_or_one_line(name, signal, pair, load, rng):
    signal = signal[:2, :300]
    pair("a", signal, [{"core:sample_start": 0, "core:header_bytes": 0}], [{"core:sample_start": 1}])
    if name == "a.wav":
        wavfile.write(name, 48000, parts(signal[:1]))
    elif name == "a.npy":
        np.save(name, signal)
    elif name == "a.dat":
        record_with_gnuradio(name, signal, detached=False)
    elif name != "a.sigmf-meta":
        mode = "w:gz" if name.endswith("gz") else "w"
        with (zipfile.ZipFile if name.endswith("zip") else tarfile.open)(name, mode) as archive:
            for member in ("a.sigmf-meta", "a.sigmf-data"):
                (archive.write if name.endswith("zip") else archive.add)(member)
    whole = np.fromfile(name, np.uint8)

    messages = []
    for trial in range(60):
        damaged = whole.copy()
        damaged[rng.integers(-150, 200, 2)] = rng.integers(0, 256, 2)
        damaged[: rng.integers(len(whole)) if trial % 4 == 0 else None].tofile(name)
        try:
            list(load(name)[1].iter_annotations())
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert not [message for message in messages if "\n" in message]
