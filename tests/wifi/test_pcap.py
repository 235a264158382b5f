"""pcap records, read by Wireshark and byte by byte."""

import shutil
import struct
import subprocess

import pytest

from rlchest.errors import InputError
from rlchest.wifi.formats.ht import HT
from rlchest.wifi.formats.legacy import LEGACY_RATES
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.mac import append_fcs
from rlchest.wifi.pcap import FILE_HEADER, record

ACK = append_fcs(bytes.fromhex("d4000000020000000001"))
LEGACY = Packet(LEGACY_RATES[12], len(ACK))
RECORDS = [
    record(ACK, LEGACY, 1.25, epoch=1e9, bandwidth=10e6, frequency=5.89e9, signal_db=-40.2),
    record(ACK, LEGACY, 2, bandwidth=5e6),
    record(ACK, Packet(HT.rates[15], 99, True, True), 3, frequency=2412e6, signal_db=-999, reference=7, last=True),
]


def test_the_bytes():
    assert FILE_HEADER[:8].hex() == "d4c3b2a102000400"
    assert struct.unpack_from("<I", FILE_HEADER, 20) == (127,)
    assert struct.unpack_from("<IIII", RECORDS[0]) == (1_000_000_001, 250_000, 37, 37)
    assert struct.unpack_from("<BBHIQBBHHb", RECORDS[0], 16) == (0, 0, 23, 0x2F, 1_250_040, 0x10, 12, 5890, 0x4140, -40)
    fields = struct.unpack_from("<HIQBxHHbBBBxxIHxx", RECORDS[2], 18)
    assert fields == (36, 0x18002B, 3_000_040, 0x10, 2412, 0xC0, -128, 0x7F, 4, 15, 7, 0xC)
    assert RECORDS[0][39:] == RECORDS[2][52:] == ACK


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_wireshark_reads_every_field(tmp_path):
    (tmp_path / "frames.pcap").write_bytes(FILE_HEADER + b"".join(RECORDS))
    expected = {
        "wlan.fcs.status": ["1", "1", "1"],
        "radiotap.mactime": ["1250040", "2000080", "3000040"],
        "radiotap.channel.freq": ["5890", "0", "2412"],
        "radiotap.channel.flags.half": ["1", "0", "0"],
        "radiotap.channel.flags.quarter": ["0", "1", "0"],
        "radiotap.datarate": ["6", "3", "144.444"],
        "radiotap.dbm_antsignal": ["-40", "", "-128"],
        "radiotap.mcs.index": ["", "", "15"],
        "radiotap.ampdu.reference": ["", "", "7"],
        "radiotap.ampdu.flags.last": ["", "", "1"],
        "_ws.malformed": ["", "", ""],
    }
    command = ["tshark", "-n", "-r", tmp_path / "frames.pcap", "-o", "wlan.check_checksum:TRUE", "-T", "fields"]
    text = subprocess.check_output(command + [f"-e{name}" for name in expected], text=True)
    rows = [line.replace("True", "1").replace("False", "0").split("\t") for line in text.splitlines()]
    assert dict(zip(expected, map(list, zip(*rows, strict=True)), strict=True)) == expected


@pytest.mark.parametrize("options", [{"bandwidth": 40e6}, {"epoch": -5}, {"epoch": 1e10}, {"epoch": float("nan")}])
def test_what_pcap_cannot_hold_is_refused(options):
    with pytest.raises(InputError):
        record(ACK, LEGACY, 0, **options)
