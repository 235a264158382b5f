"""The payload decoder and aggregates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import generators
from rlchest.coding.viterbi import encode, viterbi
from rlchest.errors import InputError
from rlchest.wifi.formats.ht import HT
from rlchest.wifi.formats.legacy import LEGACY_RATES
from rlchest.wifi.formats.packet import Packet
from rlchest.wifi.formats.table import RATES
from rlchest.wifi.mac import aggregate, append_fcs, fcs_passes, subframes
from rlchest.wifi.payload import PayloadDecoder, encode_payload
from rlchest.wifi.scrambler import scramble, scrambler_bits, seed_of


def signs(packet, psdu, seed=44):
    return 2.0 * encode_payload(packet, psdu, seed) - 1


def test_the_scrambler_gives_the_standards_sequence_and_its_seed_can_be_read():
    assert np.packbits(scrambler_bits(127))[:4].tobytes().hex() == "0ef2c902"
    assert [seed_of(scramble(np.zeros(1, np.uint8), seed)[0]) for seed in range(128)] == list(range(128))


def test_the_fcs():
    assert append_fcs(b"123456789")[-4:].hex() == "2639f4cb"  # the check value of CRC-32
    assert not any(fcs_passes(bytes(count)) for count in range(20))


@given(generators, st.sampled_from(list(RATES.values())), st.integers(1, 600), st.integers(1, 127))
def test_a_good_packet_gives_its_own_coded_bits_as_certain(rng, rate, size, seed):
    frame = append_fcs(rng.bytes(size))
    packet = Packet(rate, len(frame))
    sent, decoder = signs(packet, frame, seed), PayloadDecoder(packet)
    extrinsic, ok = decoder(20 * sent[None] + np.sqrt(40) * rng.standard_normal(len(sent)))
    assert (ok.tolist(), decoder.frames, decoder.seed) == ([True], [frame], seed)
    assert (extrinsic * sent >= 30).all()


def test_a_failed_packet_gives_better_llrs_than_it_took_and_knows_its_pad(rng):
    frame = append_fcs(rng.bytes(996))
    packet = Packet(LEGACY_RATES[24], len(frame))  # 42 pad bits
    sent, decoder = signs(packet, frame), PayloadDecoder(packet)
    llr = 2.4 * sent + np.sqrt(4.8) * rng.standard_normal(len(sent))
    llr[:192] = 5 * sent[:192]
    assert not decoder.first_try(llr)
    extrinsic, ok = decoder.soft_try(llr)
    assert not ok
    assert not decoder.frames
    assert np.mean((extrinsic + llr) * sent < 0) < 0.6 * np.mean(llr * sent < 0)
    assert np.sum((extrinsic * sent)[-192:] >= 30) >= 2 * 42
    with pytest.raises(InputError):
        decoder.certain_llr()
    with pytest.raises(InputError):
        decoder.first_try(llr[1:])


@pytest.mark.parametrize("is_aggregate", [False, True])
def test_the_reserved_bits_of_service_may_have_any_value(is_aggregate, rng):
    frame = append_fcs(rng.bytes(50))
    psdu = aggregate([frame]) if is_aggregate else frame
    packet = Packet(HT.rates[1], len(psdu), aggregate=is_aggregate)
    bits = viterbi(signs(packet, psdu), packet.rate.code.order).bits
    bits[[7, 12]] ^= 1
    sent, decoder = 2.0 * encode(bits, packet.rate.code.order) - 1, PayloadDecoder(packet)
    assert (decoder.soft_try(np.where(np.arange(len(sent)) < 312, 4 * sent, 0))[0] * sent)[:104].min() > 0
    assert (decoder(4 * sent[None])[0] * sent >= 30).all()


def test_a_pad_that_is_not_the_standards_is_not_assumed(rng):
    frame = append_fcs(rng.bytes(24))
    packet = Packet(LEGACY_RATES[54], len(frame))  # the second symbol is nearly all pad
    bits = viterbi(signs(packet, frame), packet.rate.code.order).bits
    bits[16 + 8 * len(frame) :] = 0
    sent, decoder = 2.0 * encode(bits, packet.rate.code.order) - 1, PayloadDecoder(packet)
    spoiled = 8 * sent
    spoiled[:288][packet.rate.code.order.sent > 100] = 0
    extrinsic, ok = decoder.soft_try(spoiled)
    assert not ok
    assert (extrinsic * sent)[288:].min() >= 0
    assert decoder.first_try(8 * sent)
    assert (decoder.certain_llr() * sent >= 30).all()


@given(generators, st.lists(st.integers(10, 300), min_size=2, max_size=8), st.booleans())
def test_a_bad_delimiter_or_frame_costs_only_its_own_subframe(rng, sizes, in_delimiter):
    frames = [append_fcs(rng.bytes(size)) for size in sizes]
    psdu = bytearray(aggregate(frames))
    places = [at for at, _ in subframes(bytes(psdu))]
    bad = rng.integers(len(frames))
    psdu[places[bad] + (rng.integers(4) if in_delimiter else 9)] ^= 0x10
    assert [mpdu for _, mpdu in subframes(bytes(psdu))] == frames[:bad] + frames[bad + 1 :]


def test_subframes_are_kept_between_tries_and_become_certain(rng):
    frames = [append_fcs(rng.bytes(size)) for size in (301, 402, 300)]
    psdu = aggregate([frames[0], b"", frames[1], frames[2], b""])
    packet = Packet(HT.rates[9], len(psdu), aggregate=True)
    sent, decoder = signs(packet, psdu), PayloadDecoder(packet)
    along = np.arange(len(sent)) / len(sent)
    noise = rng.standard_normal(len(sent))

    extrinsic, ok = decoder.soft_try(np.where(abs(along - 0.5) < 0.1, noise, sent))
    assert (ok, decoder.frames) == (False, [frames[0], frames[2]])
    assert ((extrinsic * sent)[(along < 0.25) | (abs(along - 0.85) < 0.1)] >= 30).all()
    assert abs(extrinsic[abs(along - 0.5) < 0.05]).max() < 10

    extrinsic, ok = decoder(np.where(abs(along - 0.5) < 0.3, 4 * sent, noise))
    assert (ok, decoder.frames) == (True, frames)
    assert (extrinsic * sent >= 30).all()


def test_the_longest_aggregate(rng):
    frames = [append_fcs(rng.bytes(size)) for size in [4088] * 15 + [4087]]
    packet = Packet(HT.rates[15], 65535, aggregate=True)
    decoder = PayloadDecoder(packet)
    assert decoder.first_try(signs(packet, aggregate(frames)))
    assert decoder.frames == frames


@pytest.mark.parametrize("value", [0, np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("is_aggregate", [False, True])
def test_llrs_that_say_nothing_give_no_frame(value, is_aggregate):
    packet = Packet(HT.rates[0], 40, aggregate=is_aggregate)
    decoder = PayloadDecoder(packet)
    extrinsic, ok = decoder.soft_try(np.full(packet.symbols * 52, value))
    assert (ok, decoder.frames) == (False, [])
    assert np.isfinite(extrinsic).all()


def test_a_confirmed_seed_of_zero_is_kept(rng):
    """The standard forbids it, but a transmitter that does not scramble sends it."""
    frames = [append_fcs(rng.bytes(100)) for _ in range(2)]
    packet = Packet(HT.rates[0], len(psdu := aggregate(frames)), aggregate=True)
    bits = np.unpackbits(np.frombuffer(bytes(2) + psdu, np.uint8), count=packet.symbols * 26, bitorder="little")
    sent, decoder = 2.0 * encode(bits, packet.rate.code.order) - 1, PayloadDecoder(packet)
    llr = np.where(np.arange(len(sent)) < 0.7 * len(sent), 8 * sent, 0)
    assert (decoder.first_try(llr), decoder.frames, decoder.seed) == (False, frames[:1], 0)
    llr[:52] = 8 * signs(packet, psdu)[:52]  # a SERVICE field that speaks for another seed
    assert (decoder.soft_try(llr)[0] * sent)[:52][packet.rate.code.order.sent < 14].min() >= 30
