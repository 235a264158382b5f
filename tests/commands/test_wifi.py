"""``gr-rlchest wifi`` on recordings."""

import json
import signal
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest

from helpers import normal
from pcaps import data_frame, frames_in, records, tshark
from rlchest import InputError, transmit_wifi
from rlchest.recordings import Recording, RecordingWriter, open_recording
from rlchest.simulation.channels.vehicular import VehicularStream
from rlchest.wifi.formats import ht
from rlchest.wifi.mac import append_fcs, crc8

FRAMES = [append_fcs(data_frame(n, bytes(range(n, 60 + 20 * n)))) for n in range(5)]


def air(rate=12, noise=0.004, frames=FRAMES, **options):
    sent = np.pad(transmit_wifi(frames, rate, **options), ((0, 0), (2000, 2000)))
    return (sent + noise * normal(np.random.default_rng(0), *sent.shape)).astype(np.complex64)


def store(path, samples, sample_rate=20e6, date=None, **options):
    with RecordingWriter(path, channels=len(samples), sample_rate=sample_rate, **options) as writer:
        writer.write(samples)
    if date:
        metadata = json.loads(writer.paths[0].read_text())
        metadata["captures"][0]["core:datetime"] = date
        writer.paths[0].write_text(json.dumps(metadata))


def test_wireshark_gets_each_frame_with_its_date_rate_frequency_and_level(run):
    samples = np.hstack([air(54, sample_rate=25e6), air("MCS5", sample_rate=25e6, short_guard=True, aggregate=True)])
    store("rec", samples, 25e6, "2024-03-01T12:00:00.250000000Z", frequency=5.18e9, datatype="ci16")
    outcome = run("wifi rec -o out.pcap --json")
    wanted = {"frames": 10, "packets": 6, "rates": {"54": 5, "MCS5": 5}, "output": "out.pcap", "bandwidth": 20e6}
    assert outcome.json.items() >= wanted.items()
    assert outcome.json["outcomes"] == {"decoded": 6, "failed": 0, "bad header": 0}
    assert "wrote 10 frames to out.pcap, of which pilots alone would have lost 0" in outcome.err
    times, frames = zip(*records(Path("out.pcap").read_bytes()), strict=True)
    assert list(frames) == 2 * FRAMES
    assert times[0] == pytest.approx(1709294400.25 + 2020 / 25e6, abs=2e-6, rel=0)
    names = ("channel.freq", "dbm_antsignal", "mcs.index", "ampdu.reference", "ampdu.flags.last")
    rows = tshark("out.pcap", "wlan.fcs.status", *(f"radiotap.{name}" for name in names))
    assert [row[:-1] for row in rows] == [["1", "5180", "-12", "", ""]] * 5 + [["1", "5180", "-12", "5", "5"]] * 5
    assert [row[-1] in ("1", "True") for row in rows] == [False] * 9 + [True]


def test_on_the_road_it_counts_what_pilots_lose_and_threads_change_nothing(run, rng):
    frames = [append_fcs(rng.bytes(500)) for _ in range(20)]
    faded = VehicularStream("highway-nlos", rng).push(air(24, 0, frames, bandwidth=10e6))
    store("rec", faded + 0.02 * normal(rng, *faded.shape), 10e6)
    aided = run("wifi rec -o one.pcap --json --threads 1").json
    pilots = run("wifi rec -o pilots.pcap --json --estimator lmmse").json
    assert aided["frames"] - aided["lost_by_pilots_alone"] == pytest.approx(pilots["frames"], abs=1)
    assert aided["frames"] >= pilots["frames"] + 3
    # A process of its own can fork its pool, and shows what a recording makes it import.
    program = "import sys; from rlchest.cli.main import main; main(); print('gnuradio' in sys.modules)"
    words = ["wifi", "rec", "-o", "two.pcap", "--threads", "2"]
    assert subprocess.check_output([sys.executable, "-c", program, *words], text=True) == "False\n"
    assert Path("one.pcap").read_bytes() == Path("two.pcap").read_bytes()
    assert set(frames_in("one.pcap")) <= set(frames)


@pytest.mark.parametrize(
    ("bandwidth", "rate", "flags", "words"),
    [
        (20e6, 20e6, "", "20 MS/s is assumed"),
        (10e6, 10e6, "--bandwidth 10e6", "10 MS/s is assumed"),
        (10e6, 12.5e6, "--rate 12.5e6", "no wider channel, so a bandwidth of 10 MHz"),
        (5e6, 8e6, "--rate 8e6", "no wider channel, so a bandwidth of 5 MHz"),
        (10e6, 20e6, "--rate 20e6 --frequency 5.9e9", "802.11p, so a bandwidth of 10 MHz"),
    ],
)
def test_what_is_assumed_gets_a_note(run, bandwidth, rate, flags, words):
    air(bandwidth=bandwidth, sample_rate=rate).tofile("rec.cf32")
    assert words in run(f"wifi rec.cf32 -o out.pcap {flags}").err
    assert frames_in("out.pcap") == FRAMES


def test_two_files_swapped_iq_a_record_and_an_own_estimator(run):
    samples = air("MCS10").conj()
    for name, row in zip("ab", samples, strict=True):
        row.tofile(f"{name}.cf32")
    Path("mine.py").write_text("def same(seen):\n    return seen.channel\n")
    outcome = run("wifi a.cf32 b.cf32 -o out.pcap --swap-iq --record copy --estimator mine.py:same --json")
    assert (frames_in("out.pcap"), outcome.json["estimator"]) == (FRAMES, "same")
    with open_recording(["copy"]) as copy:
        assert np.array_equal(copy.read(1 << 20), samples)
    assert "also the input" in run("wifi a.cf32 -o mine.py --estimator mine.py:same", status=2).err


def ldpc(monkeypatch):
    def field(packet, plain=ht.signal_field):
        bits = plain(packet) % 2**34 | 1 << 30
        return bits | crc8(bits, 34) << 34

    with monkeypatch.context() as patch:
        patch.setattr(ht, "signal_field", field)
        return air("MCS2", frames=[bytes(123)] * 2)


def barker(_):
    chips = np.kron(np.random.default_rng(0).choice([-0.2, 0.2], 1000), [1, -1, 1, 1, -1, 1, 1, 1, -1, -1, -1])
    return air(frames=[]).repeat(10, axis=1) + np.pad(chips[np.arange(20_000) * 11 // 20], 10_000)


def off_centre(_):
    samples = air(sample_rate=40e6)
    return samples * np.exp(-0.5j * np.pi * np.arange(samples.shape[1]))


def as_ci16(samples):
    return np.rint(samples.view(np.float32) * 2**15).astype("<i2").view(np.complex64)


CAUSES = {
    "give --swap-iq": (lambda _: air().conj(), ""),
    "drop --swap-iq": (lambda _: air(), "--swap-iq"),
    "--bandwidth 10e6 --rate 20e6": (lambda _: air(bandwidth=10e6, sample_rate=20e6), "--rate 20e6"),
    "--rate 30.72e6": (lambda _: air(sample_rate=30.72e6), ""),
    "--swap-iq), and packets decode at a sample rate of 1.25": (lambda _: air(sample_rate=25e6).conj(), ""),
    "10 MHz below the centre": (off_centre, "--rate 40e6"),
    "give --channels 2": (lambda _: air("MCS9").T.reshape(1, -1), ""),
    "give --channels 1": (lambda _: air(), "--channels 2"),
    "give --format cf32": (lambda _: air(), "--format cu8"),
    "give --format ci16": (lambda _: as_ci16(air()[:, :10_000].copy()), ""),
    "hardly change": (lambda _: np.zeros((1, 9000)), ""),
    "NaN or huge": (lambda _: np.full((1, 9000), np.nan), ""),
    "only 0 samples": (lambda _: np.zeros((1, 0)), ""),
    "only noise": (lambda _: air(frames=[]), ""),
    "802.11b": (barker, ""),
    "clipped": (lambda _: air(54).view(np.float32).clip(-0.1, 0.1).view(np.complex64), ""),
    "too weak or too distorted for rate 54": (lambda _: air(54, noise=0.1), ""),
    "another system that uses": (lambda _: np.hstack([air()[:, :2336], air()[:, :900]]), ""),
    "past the end": (lambda _: air(6)[:, :3000], ""),
    "adds no FCS": (lambda _: air(frames=[bytes(range(50))] * 2), ""),
    "not decoded: LDPC (2)": (ldpc, ""),
    "more streams than antennas (5); record two": (lambda _: air("MCS8")[:1], ""),
    "drop --estimator": (lambda _: air(), "--estimator mine.py:wrong"),
}


@pytest.mark.parametrize("words", CAUSES)
def test_no_frame_names_the_cause_and_spares_the_older_file(run, monkeypatch, words):
    make, flags = CAUSES[words]
    make(monkeypatch).astype(np.complex64).tofile("rec.cf32")
    Path("mine.py").write_text("def wrong(seen):\n    return 0 * seen.channel")
    Path("out.pcap").write_bytes(b"older")
    outcome = run(f"wifi rec.cf32 -o out.pcap --json {flags}", status=1)
    assert outcome.err.startswith("gr-rlchest: no frame found")
    assert words in outcome.json["notes"][-1]
    assert ("(give" in outcome.err) == ("--" in words and "drop" not in words)
    assert (Path("out.pcap").read_bytes(), outcome.json["output"]) == (b"older", None)


@pytest.mark.parametrize("fault", [False, True], ids=["interrupted", "damaged"])
def test_a_partial_pcap_goes_beside_an_older_one(run, monkeypatch, fault):
    store("rec", samples := air())
    Path("out.pcap").write_bytes(b"older")
    reads = []

    def read_once(recording):
        if reads:
            raise InputError("rec is damaged")
        reads.append(recording)
        if not fault:
            signal.raise_signal(signal.SIGINT)
        return recording.read(samples.shape[1] // 2)

    monkeypatch.setattr(Recording, "read_some", read_once)
    assert "out.partial.pcap" in run("wifi rec -o out.pcap", status=2 * fault).err
    assert (Path("out.pcap").read_bytes(), frames_in("out.partial.pcap")) == (b"older", FRAMES[:2])


@pytest.mark.parametrize(("date", "words"), [("yesterday", "no date"), ("1960-01-01T00:00:00Z", "count from 1970")])
def test_a_date_that_cannot_be_used_costs_only_a_note(run, date, words):
    store("rec", air(), date=date)
    assert words in run("wifi rec -o out.pcap").err
    assert records(Path("out.pcap").read_bytes())[0][0] < 1


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--bandwidth 40e6", "use 20e6, 10e6 or 5e6"),
        ("--bandwidth 20e6 --rate 10e6", "cannot carry"),
        ("--estimator psam-fft", "unknown estimator"),
        ("--duration 1", "only for --uhd"),
        ("--gain 3", "only for a radio"),
        ("--channels 200", "1 to 128 antennas"),
        ("-o rec.cf32", "also the input"),
        ("-o - --json", "both need standard output"),
        ("-o absent/out.pcap", "no folder"),
    ],
)
def test_bad_usage_is_one_line(run, flags, words):
    air().tofile("rec.cf32")
    (line,) = run(f"wifi rec.cf32 -o out.pcap {flags}", status=2).err.splitlines()
    assert words in line
    assert [path.name for path in Path().iterdir()] == ["rec.cf32"]


def test_real_captures(run, data):
    name = "openofdm/dot11n_65mbps.dat"
    known = json.loads((data / "wifi" / "answers.json").read_text())[name]["packets"]
    run("wifi --format ci16 -o out.pcap", data / "wifi" / name)
    assert [f"{zlib.crc32(frame[:-4]):08x}" for frame in frames_in("out.pcap")] == [each["crc32"] for each in known]
    assert "cannot carry" in run("wifi -o lte.pcap", data / "sigmf" / "rtlsdr_cu8", status=1).err
    assert run("wifi --rate 5e6 -o lte.pcap --json", data / "sigmf" / "rtlsdr_cu8", status=1).json["frames"] == 0
