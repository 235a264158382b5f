"""The transmitter, layouts and decoders together, against the standard's example and other transmitters."""

import zlib

import numpy as np
import pytest

from helpers import find_packets
from rlchest.errors import InputError
from rlchest.wifi.formats import ht
from rlchest.wifi.formats.ht import HT, QBPSK
from rlchest.wifi.formats.layouts import data_layout, header_layout
from rlchest.wifi.formats.legacy import HEADER_RATE, LEGACY_RATES, decode_signal
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.formats.table import RATES, may_be_later_format
from rlchest.wifi.mac import append_fcs
from rlchest.wifi.payload import PayloadDecoder
from rlchest.wifi.search.dc import estimate_dc
from rlchest.wifi.transmitter import data_grid, modulate, transmit

EARLY = 3  # samples by which the FFT window starts early


def tones_of(samples, position, layout):
    """(symbols, subcarriers, antennas)"""
    windows = samples[:, position + layout.starts[:, None] - EARLY + np.arange(64)]
    spectra = np.fft.fft(windows)[..., layout.tones] * np.exp(2j * np.pi * layout.tones * EARLY / 64)
    return np.moveaxis(spectra, 0, -1)


def zero_forced(samples, position, layout):
    """The symbols as sent, (symbols, subcarriers, streams), from the training symbols and each symbol's pilots."""
    received, streams = tones_of(samples, position, layout), layout.pilots.shape[2]
    training = 2 if len(layout.tones) == 53 else streams
    channel = np.linalg.pinv(layout.pilots[:training].swapaxes(0, 1)) @ received[:training].swapaxes(0, 1)
    symbols = np.einsum("nka,kas->nks", received, np.linalg.pinv(channel))
    return symbols * np.exp(-1j * np.angle(np.sum(symbols * layout.pilots.conj(), axis=(1, 2), keepdims=True)))


def llr_of(samples, position, layout, constellation):
    symbols = zero_forced(samples, position, layout)[layout.data]
    distance = abs(symbols.reshape(-1, 1) - constellation.points)[..., None] ** 2
    nearest = [np.where(constellation.labels == bit, distance, np.inf).min(1) for bit in (0, 1)]
    return 30 * (nearest[0] - nearest[1]).ravel()


def receive(samples, position):
    packet = decode_signal(llr_of(samples, position, header_layout(1)[0], HEADER_RATE.constellation))
    if may_be_later_format(packet):
        packet = ht.decode_signal(llr_of(samples, position, header_layout(3)[0], QBPSK)[48:]) or packet
    decoder = PayloadDecoder(packet)
    decoder.first_try(llr_of(samples, position, data_layout(packet), packet.rate.constellation))
    return decoder


def test_the_standards_example(data):
    folder = data / "wifi" / "vectors"
    (samples,) = transmit(bytes.fromhex((folder / "G1_psdu.hex").read_text()), 36)
    printed = np.loadtxt(folder / "G24_packet.txt")  # to three decimals
    np.testing.assert_allclose((samples * np.sqrt(52) / 64).astype(complex).view(float), printed.ravel(), atol=5.1e-4)


@pytest.mark.parametrize("rate", RATES.values(), ids=RATES)
def test_every_format_is_found_and_read_back(rng, rate):
    frames = [append_fcs(rng.bytes(size)) for size in (57, 10, 131)]
    for short_guard, payload in [(False, frames[0]), (True, frames[2]), (False, frames)][: 3 if rate.ht else 1]:
        sent = transmit(payload, rate, short_guard=short_guard, seed=int(rng.integers(1, 128)))
        assert np.sum(abs(sent) ** 2) / sent.shape[1] == pytest.approx(1, abs=0.1)
        samples = np.array([[1, 0.3j], [-0.4, 0.9]])[:, : len(sent)] @ sent
        assert abs(find_packets(samples)[0].position - 160) <= 2
        decoder = receive(samples, 160)
        assert decoder.ok
        assert decoder.frames == (frames if payload is frames else [payload])
        assert (decoder.packet.rate, decoder.packet.short_guard) == (rate, short_guard)
        assert decoder.packet.samples + 1 == sent.shape[1]


def test_the_layouts_hold_what_is_on_the_air(rng):
    packet, psdu = Packet(HT.rates[11], 300, short_guard=True), rng.bytes(300)
    samples = modulate(packet, psdu)
    for layout, sent, shifts, used in (
        (ht.signal_layout(packet), ht.signal_layout(packet).pilots, (0, -4), 52),
        (data_layout(packet), data_grid(packet, psdu), (0, -8), 56),
    ):
        expected = sent * np.exp(-2j * np.pi * np.outer(layout.tones, shifts) / 64)
        np.testing.assert_allclose(tones_of(samples, 160, layout) * np.sqrt(2 * used) / 64, expected, atol=1e-5)
        assert ((layout.pilots != 0).all(2) ^ layout.data).sum(1).tolist() == [used] * len(sent)


def test_other_transmitters_send_the_same_tones(captures):
    compared = set()
    for name, (samples, known) in captures.items():
        for start in [] if name.startswith("openofdm") else sorted({each["start"] for each in known}):
            decoder = receive(samples, start + 160)
            wanted = [each["crc32"] for each in known if each["start"] == start]
            assert [f"{zlib.crc32(frame[:-4]):08x}" for frame in decoder.frames] == wanted, (name, start)
            packet, ours = decoder.packet, modulate(decoder.packet, decoder.psdu, decoder.seed)
            # openwifi departs from the standard in its pad bits, which are in the last symbol, and in its HT headers.
            exact = "openwifi" not in name
            for layout in [data_layout(packet)] + ([ht.signal_layout(packet)] if exact and packet.rate.ht else []):
                symbols = slice(None if exact else -1)
                theirs, mine = tones_of(samples, start + 160, layout)[symbols], tones_of(ours, 160, layout)[symbols]
                scale = np.vdot(mine, theirs) / np.vdot(mine, mine)
                assert abs(theirs / scale - mine).max() < 0.05 * abs(mine).mean(), (name, start)
            compared.add(packet.rate)
    assert compared >= {*LEGACY_RATES.values(), HT.rates[0], HT.rates[3], *HT.rates[7:]}


def test_the_packets_of_commercial_devices_decode(captures):
    for name, (samples, known) in captures.items():
        if not name.startswith("openofdm"):
            continue
        frames = []
        for position, offset, _ in find_packets(samples):
            level = samples - estimate_dc(samples, position, offset)[:, None]
            start = max(position - 160, 0)
            piece = level[:, start : start + 5000]
            frames += receive(piece * np.exp(-2j * np.pi * offset * np.arange(piece.shape[1])), position - start).frames
        assert [f"{zlib.crc32(frame[:-4]):08x}" for frame in frames] == [each["crc32"] for each in known], name


def test_rates_and_durations_are_those_of_the_standard():
    assert list(LEGACY_RATES) == [6, 9, 12, 18, 24, 36, 48, 54]
    one_stream = [6.5, 13, 19.5, 26, 39, 52, 58.5, 65]
    assert [rate.bit_rate() / 1e6 for rate in HT.rates] == one_stream + [2 * each for each in one_stream]
    assert HT.rates[15].bit_rate(short_guard=True) == pytest.approx(144.4e6, rel=1e-3)
    assert Packet(LEGACY_RATES[6], 14).duration() == pytest.approx(44e-6)  # an ACK
    assert Packet(LEGACY_RATES[6], 14).duration(10e6) == pytest.approx(88e-6)


@pytest.mark.parametrize(
    ("payload", "rate", "options"),
    [
        (b"", 6, {}),
        (bytes(4096), 6, {}),
        (bytes(65536), "mcs7", {}),
        (bytes(20), 7, {}),
        (bytes(20), "mcs16", {}),
        (bytes(20), 6, {"short_guard": True}),
        (bytes(20), 6, {"seed": 0}),
        ([bytes(20)], 6, {}),
        ([bytes(4096)], "mcs0", {}),
        ([], "mcs0", {}),
        ("text", 6, {}),
    ],
    ids=range(11),
)
def test_what_cannot_be_sent_is_refused(payload, rate, options):
    with pytest.raises(InputError):
        transmit(payload, rate, **options)
