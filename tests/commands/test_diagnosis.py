"""What `rx` says of a signal that is aside, and of one that does not decode."""

import wave
from pathlib import Path

import numpy as np
import pytest

from dongles import MIXING, heard
from helpers import normal, over_the_air, random_frames
from rlchest import load_link, modulate
from rlchest.cli.session import file_session
from rlchest.diagnosis import link as diagnosis
from rlchest.diagnosis.link import disturbance, likely_cause

SISO, TWO = load_link("siso", blocks=8), load_link("mimo-2x2", blocks=8)
FLAGS = "--link siso --set blocks=8 -o back"


def late(samples, delay):
    return np.roll(samples, delay, axis=-1)


def tone(samples, hertz):
    return np.exp(2j * np.pi * hertz / 2e6 * np.arange(samples.shape[-1]))


def pulses(x, rng):
    return x + 10 * x.std() * normal(rng, *x.shape) * np.resize(np.repeat(rng.random(99) < 0.3, 64), x.shape)


def narrow(x, rng):
    return x + 0.4 * x.std() * np.convolve(normal(rng, x.shape[1]), np.hanning(40), "same") * tone(x, 2e5)


@pytest.mark.parametrize(
    ("link", "harm", "words"),
    [
        (SISO, lambda x, _: x + 0.8j * late(x, 2) + 0.6 * late(x, 4), "OFDM"),
        (SISO, lambda x, _: x + 0.9 * late(x, 40), "echoes"),
        (TWO, lambda x, _: x + 0.7j * late(x[::-1], 3), "echoes"),
        (SISO, pulses, "strong pulses"),
        (SISO, narrow, "narrower signal"),
        (TWO, lambda x, _: x * [tone(x, 0), tone(x, 3e3)], "Hz apart"),
        (TWO, lambda x, _: np.array([x[0], late(x[1], 2)]), "1 us apart"),
        (TWO, lambda x, _: np.array([x[0], late(x[1], 2000)]), "not heard together"),
        (SISO, lambda x, _: x, None),
        (TWO, lambda x, rng: x + 2 * x.std() * normal(rng, *x.shape), None),
    ],
)
def test_a_disturbance_is_named_if_there_is_one(rng, link, harm, words):
    samples = MIXING[: link.rx_antennas, : link.tx_antennas] @ harm(modulate(link, random_frames(link, 4)), rng)
    cause = disturbance(link, (samples + 0.03 * normal(rng, *samples.shape)).astype(np.complex64), None, None)
    assert words in cause if words else cause is None


def test_where_the_cause_is_not_known_none_is_claimed():
    samples = over_the_air(TWO, random_frames(TWO, 1), snr=25, fading="jakes:0.001")
    assert "the cause is not known" in likely_cause(TWO, samples, 2e6)


def test_no_other_family_is_decoded_unless_the_bursts_are_of_its_length(rng, monkeypatch):
    families, decode = set(), diagnosis.decode_bursts

    def watched(link, bursts):
        families.add(link.family)
        return decode(link, bursts)

    monkeypatch.setattr(diagnosis, "decode_bursts", watched)
    link = SISO.replace(blocks=6)
    samples = heard(link, random_frames(link, 1), rng, 20, gap=20000)
    samples[:, 900:] *= rng.choice([1, -1], samples.shape[1] - 900)
    assert "the cause is not known" in likely_cause(link, samples, 2e6)
    assert families == {"flat"}


def test_the_offset_is_reported_and_a_wrong_one_is_named(run, rng):
    heard(SISO, random_frames(SISO, 2), rng, 15, 2, -8e5).tofile("x.cf32")
    outcome = run(f"rx x.cf32 --rate 4e6 --json {FLAGS}")
    assert outcome.json["frequency_offset"] == pytest.approx(-8e5, abs=20)
    assert "800 kHz below the centre; --offset=-800000" in outcome.err
    assert "centre" not in run(f"rx x.cf32 --rate 4e6 --offset -8e5 {FLAGS}").err
    assert "give --offset=-800" in run(f"rx x.cf32 --rate 4e6 --offset 8e5 {FLAGS}", status=1).err
    assert "outside the captured band" in run(f"rx x.cf32 --rate 4e6 --offset 915e6 {FLAGS}", status=2).err


def test_the_file_at_the_centre_is_kept_although_a_neighbour_began_first(run, rng):
    ours, theirs = random_frames(SISO, 2), [frame._replace(transfer=9) for frame in random_frames(SISO, 2, seed=1)]
    late = heard(SISO, ours, rng, 20, 2.5, delay=3000)
    early = heard(SISO, theirs, rng, 20, 2.5, 1.7e6)
    (late + np.pad(early, ((0, 0), (0, late.size - early.size)))).tofile("x.cf32")
    assert "signals at 0, 1700000 Hz" in run(f"rx x.cf32 --rate 5e6 {FLAGS}").err
    assert Path("back").read_bytes() == b"".join(frame.payload for frame in ours)


@pytest.mark.parametrize(("stored", "read_as"), [("ci16", "cf32"), ("cf32", "ci16"), ("cu8", "ci16")])
def test_a_wrong_format_is_named(run, rng, stored, read_as):
    parts = heard(SISO, random_frames(SISO, 2), rng, 15).view(np.float32)
    kind, scale = {"ci16": ("i2", 9000), "cf32": ("f4", 1), "cu8": ("u1", 50)}[stored]
    (parts * scale + 128 * (stored == "cu8")).astype(kind).tofile(f"x.{read_as}")
    assert f"give --format {stored}" in run(f"rx x.{read_as} {FLAGS}", status=1).err


def test_no_frame_is_said_before_the_cause_is_sought(run, monkeypatch, capsys):
    Path("x.cf32").write_bytes(bytes(8000))
    monkeypatch.setattr(file_session, "likely_cause", lambda *_, **__: f"so far: {capsys.readouterr().err}")
    assert "no frame found" in run(f"rx x.cf32 {FLAGS}", status=1).err.partition("so far:")[2]


def test_a_24_bit_wav_of_noise_gets_a_diagnosis(run, rng):
    with wave.open("noise.wav", "wb") as file:
        file.setparams((2, 3, 2_000_000, 0, "NONE", ""))
        file.writeframes(rng.bytes(6 * 20_000))
    run(f"rx noise.wav {FLAGS}", status=1)
