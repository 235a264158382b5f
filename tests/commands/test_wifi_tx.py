"""``wifi-tx``, checked by ``wifi`` and by Wireshark's tools."""

import io
import json
import shutil
import struct
import subprocess
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pcaps import data_frame, frames_in, records, tshark
from rlchest.errors import InputError
from rlchest.recordings import open_recording
from rlchest.wifi.pcap_reader import PcapReader
from rlchest.wifi.traffic import CapturedTraffic, Timetable

EPOCH = 1_700_000_000


def frame(number, size=60):
    body = data_frame(number, bytes([number]) * size)
    return body + zlib.crc32(body).to_bytes(4, "little")


def radiotap(rate=None, mcs=None, *, flags=0x10, megahertz=2437, clock=0, mcs_flags=0, reference=None, vht=False):
    present, body = (
        0b1110 if rate else 0b1010,
        struct.pack("<BBHH", flags, int(2 * (rate or 0)), megahertz, 0x40 | clock),
    )
    if mcs is not None:
        present, body = present | 1 << 19, body + bytes([0x7F, mcs_flags, mcs])
    if reference is not None:
        present, body = present | 1 << 20, body + bytes(-len(body) % 4) + struct.pack("<I4x", reference)
    if vht:
        present, body = present | 1 << 21, body + bytes(len(body) % 2 + 12)
    return struct.pack("<xxHI", 8 + len(body), present) + body


def pcap(entries, order="<", ticks=10**6, link_type=127):
    """From (microseconds, data) pairs."""
    out = struct.pack(f"{order}IHH8xII", 0xA1B2C3D4 if ticks == 10**6 else 0xA1B23C4D, 2, 4, 65535, link_type)
    for time, data in entries:
        seconds, fraction = divmod(time * ticks // 10**6, ticks)
        out += struct.pack(f"{order}4I", EPOCH + seconds, fraction, len(data), len(data)) + data
    return out


def pcapng(entries):
    """Big-endian, and timed in 2^-20 s from an offset."""

    def block(kind, body):
        size = struct.pack(">I", 12 + len(body) + -len(body) % 4)
        return struct.pack(">I", kind) + size + body + bytes(-len(body) % 4) + size

    out = block(0x0A0D0D0A, struct.pack(">IHHq", 0x1A2B3C4D, 1, 0, -1))
    out += block(1, struct.pack(">H2xIHHB3xHHq4x", 127, 0, 9, 1, 0x80 | 20, 14, 8, EPOCH))
    for time, data in entries:
        out += block(6, struct.pack(">IQII", 0, round(time * 2**20 / 1e6), len(data), len(data)) + data)
    return out


MIXED = [
    (100, radiotap(6) + frame(0)),
    (700, radiotap(54, flags=0) + frame(1)[:-4]),
    (20_000, radiotap(mcs=4, mcs_flags=0x04) + frame(2)),
    *[(1_500_003, radiotap(mcs=11, reference=7) + frame(n, 57 + n)) for n in (3, 4, 5)],
    (60_000_017, radiotap(mcs=2, megahertz=5180) + frame(6)),
]
RADIO = ("mcs.index", "mcs.gi", "channel.freq", "datarate")


def assert_same_times(path, entries):
    times = [time - EPOCH for time, _ in records(Path(path).read_bytes())]
    np.testing.assert_allclose(times, [time / 1e6 for time, _ in entries], atol=1.3e-6, rtol=0)


@pytest.mark.parametrize("rate", ["", "--rate 25e6 --format ci16"])
def test_wifi_gives_back_the_frames_rates_and_times(run, rate):
    Path("in.pcap").write_bytes(pcap(MIXED))
    assert "7 frames in 5 packets" in run(f"wifi-tx in.pcap -o sent {rate}").err
    assert Path("sent.sigmf-data").stat().st_size < 1e6
    run("wifi sent -o out.pcap")
    assert frames_in("out.pcap") == [frame(n, 57 + n if n in (3, 4, 5) else 60) for n in range(7)]
    assert_same_times("out.pcap", MIXED)
    fields = [f"radiotap.{name}" for name in RADIO]
    assert tshark("out.pcap", *fields) == tshark("in.pcap", *fields)


@pytest.mark.parametrize("content", [pcap(MIXED, ">"), pcap(MIXED, "<", 10**9), pcap(MIXED, ">", 10**9), pcapng(MIXED)])
def test_times_are_those_that_tshark_reads(tmp_path, content):
    (path := tmp_path / "in").write_bytes(content)
    times = [int(time.replace(".", "")) for (time,) in tshark(path, "frame.time_epoch")]
    assert [each.time for each in PcapReader(io.BytesIO(content), "in")] == times


@pytest.mark.skipif(not shutil.which("editcap"), reason="editcap is not installed")
@pytest.mark.parametrize("ticks", [10**6, 10**9])
def test_wiresharks_pcapng_is_read_as_the_pcap_is(tmp_path, ticks):
    (tmp_path / "in").write_bytes(content := pcap(MIXED, ticks=ticks))
    subprocess.run(["editcap", "-F", "pcapng", "-a", "2:a comment", "in", "out"], cwd=tmp_path, check=True)
    with open(tmp_path / "out", "rb") as file:
        assert list(PcapReader(file, "out")) == list(PcapReader(io.BytesIO(content), "in"))


def test_each_frame_ends_in_the_fcs_that_it_had():
    def read(*data, **options):
        return [each.mpdu for each in PcapReader(io.BytesIO(pcap([(0, each) for each in data], **options)), "in")]

    good, bad = frame(1), frame(1)[:-4] + bytes(4)
    assert read(good, good[:-4], link_type=105) == [good, good]
    kept, made = read(radiotap(6, flags=0x50) + bad, radiotap(6, flags=0x40) + good[:-4])
    assert kept == bad
    assert made[:-4] == good[:-4]
    assert made != good
    quality_of_service = b"\x88" + good[1:]
    padded = quality_of_service[:26] + bytes(2) + quality_of_service[26:]
    assert read(radiotap(6, flags=0x30) + padded) == [quality_of_service]


def test_half_and_quarter_clocks_are_kept(run):
    for clock, rate, bandwidth in ((0x4000, 4.5, 10e6), (0x8000, 2, 5e6)):
        Path("in.pcap").write_bytes(pcap(entries := [(t, radiotap(rate, clock=clock) + frame(1)) for t in (0, 9001)]))
        run("wifi-tx in.pcap -o sent")
        result = run("wifi sent -o out.pcap --json").json
        assert (result["bandwidth"], result["rates"]) == (bandwidth, {"9": 2})
        assert_same_times("out.pcap", entries)


def test_what_cannot_go_as_it_came_is_counted(run):
    headers = [radiotap(11), radiotap(mcs=3, mcs_flags=1), radiotap(vht=True)]
    entries = [(0, header + frame(1)) for header in headers] + [(5, radiotap(6) + frame(1, 5000))]
    Path("in.pcap").write_bytes(pcap(entries) + b"cut")
    notes = run("wifi-tx in.pcap -o sent", status=1).err
    for text in (
        "802.11b at 6",
        "40 MHz as",
        "VHT at MCS7",
        "1 record too long",
        "2 packets would",
        "cut short after 4",
    ):
        assert text in notes
    assert run("wifi sent -o out.pcap --json").json["rates"] == {"6": 1, "MCS3": 1, "MCS7": 1}


@pytest.mark.parametrize("output", ["sent", "sent --keep-silence", "sent.cf32"])
def test_made_up_frames_are_valid_and_evenly_spaced(run, output):
    run(f"wifi-tx --packets 4 --interval 0.002 --length 80 --mcs 24M --transmitter 02-00-00-00-00-0A -o {output}")
    result = run(f"wifi {output.split()[0]} -o out.pcap --json").json
    assert (result["samples"] > 120_000) == (output != "sent")
    found = tshark("out.pcap", "frame.time_relative", "wlan.seq", "wlan.ta", "wlan.fcs.status", "radiotap.datarate")
    assert found == [[f"{0.002 * n:.9f}", str(n), "02:00:00:00:00:0a", "1", "24"] for n in range(4)]


def test_short_silences_stay_when_the_segments_run_out(run, monkeypatch):
    monkeypatch.setattr("rlchest.simulation.traffic_recording.MAX_SEGMENTS", 4)
    Path("in.pcap").write_bytes(pcap(MIXED))
    run("wifi-tx in.pcap -o sent")
    assert len(json.loads(Path("sent.sigmf-meta").read_text())["captures"]) == 3
    run("wifi sent -o out.pcap")
    assert_same_times("out.pcap", MIXED)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("in.cf32 -o old.ci16", "s of silence"),
        ("in.cf32 -o in.cf32", "also the input"),
        ("in.cf32 -o new --packets 3", "only for made-up"),
        ("old.ci16 -o new", "not a pcap"),
        ("wired -o old.ci16", "not 802.11"),
        ("-o old.ci16 --length 10", "36 to"),
        ("-o new --mcs 16", "0 to 15"),
        ("-o new --transmitter ff:ff:ff:ff:ff:ff", "group"),
        ("-o new --rate 1e6", "cannot carry"),
        ("-o new --interval 1e300", "outlast"),
        ("--uhd type=b200", "--frequency"),
    ],
)
def test_mistakes_change_no_file(run, line, cause):
    files = {"in.cf32": pcap(MIXED), "old.ci16": b"old", "wired": pcap(MIXED, link_type=1)}
    for name, content in files.items():
        Path(name).write_bytes(content)
    assert cause in run(f"wifi-tx {line}", status=2).err
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == files


@settings(max_examples=400)
@given(
    st.sampled_from([pcap(MIXED), pcapng(MIXED)]), st.dictionaries(st.integers(0, 700), st.integers(0, 255)), st.data()
)
def test_a_damaged_capture_is_read_or_refused(content, changes, data):
    damaged = bytearray(content)
    for at, value in changes.items():
        damaged[at] = value
    with suppress(InputError):
        reader = PcapReader(io.BytesIO(damaged[: len(damaged) - data.draw(st.integers(0, len(damaged)))]), "in")
        assert all(slot.pause >= 0 for slot in Timetable(CapturedTraffic(reader)))


def test_a_delay_moves_every_packet_alike(run):
    Path("in.pcap").write_bytes(pcap(MIXED))
    run("wifi-tx in.pcap -o sent")
    run("channel sent -o late --fading none --delay 1000")
    run("wifi late -o out.pcap")
    assert_same_times("out.pcap", [(time + 50, data) for time, data in MIXED])


def test_channel_takes_the_link_and_frequency_and_keeps_the_times(run):
    Path("in.pcap").write_bytes(pcap(MIXED))
    run("wifi-tx in.pcap -o sent")
    assert "2.437 GHz" in run("channel sent -o room --fading walker --snr 30 --cfo 2e4 --set rx_antennas=3").err
    with open_recording(["sent"]) as sent, open_recording(["room"]) as room:
        assert (room.segments, room.channels) == (sent.segments, 3)
    assert run("wifi room -o out.pcap --json").json["frames"] == 7
