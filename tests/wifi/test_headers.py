"""SIGNAL and HT-SIG."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import generators
from rlchest.wifi.formats import ht, legacy
from rlchest.wifi.formats.ht import HT
from rlchest.wifi.formats.legacy import LEGACY_RATES
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.formats.table import may_be_later_format
from rlchest.wifi.mac import crc8

legacy_packets = st.builds(Packet, st.sampled_from(list(LEGACY_RATES.values())), st.integers(1, 4095))
ht_packets = st.builds(Packet, st.sampled_from(HT.rates), st.integers(1, 65535), *[st.booleans()] * 4)


def damaged(rng, field, bits):
    llr = 8.0 * legacy.encode_field(field, bits) - 4
    llr[rng.choice(len(llr), 4, replace=False)] *= -0.5
    return llr


@given(generators, legacy_packets)
def test_signal_is_corrected_and_any_wrong_bit_is_noticed(rng, packet):
    field = legacy.signal_field(packet)
    assert legacy.decode_signal(damaged(rng, field, 24)) == packet
    assert [legacy.parse_signal(field ^ 1 << bit) for bit in range(24)] == [None] * 24
    reserved = legacy.parse_signal(field ^ 1 << 4 ^ 1 << 17)
    assert (reserved.rate, reserved.length) == (packet.rate, packet.length)
    assert legacy.signal_field(reserved) == field ^ 1 << 4 ^ 1 << 17
    for bit in (3, 18, 23):  # the rate and the tail, with the parity put right
        assert legacy.parse_signal(field ^ 1 << bit ^ 1 << 17) is None


@given(generators, ht_packets)
def test_ht_signal_is_corrected_and_any_wrong_bit_is_noticed(rng, packet):
    field = ht.signal_field(packet)
    assert ht.decode_signal(damaged(rng, field, 48)) == packet
    assert [ht.parse_signal(field ^ 1 << bit) for bit in range(48)] == [None] * 48
    signal = legacy.parse_signal(legacy.signal_field(legacy.covering_signal(packet)))
    assert may_be_later_format(signal)
    assert 0 <= signal.samples - packet.samples < 80 or signal.length == 4095


def altered(*bits):
    field = ht.signal_field(Packet(HT.rates[2], 1)) % 2**34 ^ sum(1 << bit for bit in bits)
    return ht.parse_signal(field | crc8(field, 34) << 34)


@pytest.mark.parametrize(
    ("bits", "name"),
    [
        ([7], "40 MHz"),
        ([28], "STBC"),
        ([30], "LDPC"),
        ([4], "MCS above 15 + more streams than antennas"),
        ([33], "extension streams"),
        ([8], "sounding with no data"),
        ([7, 28, 30], "40 MHz + STBC + LDPC"),
    ],
)
def test_every_obstacle_is_named(bits, name):
    assert altered(*bits).name(antennas=2) == name


def test_the_reserved_bit_of_ht_signal_is_ignored():
    assert altered(26) == altered() == Packet(HT.rates[2], 1)


def test_a_quarter_of_noise_passes_for_a_signal(rng):
    passed = sum(legacy.decode_signal(llr) is not None for llr in rng.standard_normal((400, 48)))
    assert 75 < passed < 125  # two checks of one bit each
    assert legacy.decode_signal(np.zeros(48)) is None
