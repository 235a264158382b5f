"""Reads pcap files back, by the format's description and with tshark."""

import shutil
import struct
import subprocess

import pytest


def records(pcap):
    """(time, frame) for each record of a pcap's bytes."""
    assert struct.unpack_from("<I16xI", pcap) == (0xA1B2C3D4, 127)
    found, at = [], 24
    while at < len(pcap):
        seconds, microseconds, size, radiotap = struct.unpack_from("<III6xH", pcap, at)
        found.append((seconds + microseconds / 1e6, pcap[at + 16 + radiotap : at + 16 + size]))
        at += 16 + size
    return found


def frames_in(path):
    with open(path, "rb") as file:
        return [frame for _, frame in records(file.read())]


def tshark(path, *fields):
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed")
    command = ["tshark", "-n", "-r", path, "-o", "wlan.check_checksum:TRUE", "-Tfields", *(f"-e{f}" for f in fields)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [line.split("\t") for line in lines]


def data_frame(number, body):
    """A broadcast data frame, without its FCS."""
    return b"\x08\x00\x00\x00" + b"\xff" * 6 + b"\x02" * 6 + b"\xff" * 6 + struct.pack("<H", number << 4) + body
