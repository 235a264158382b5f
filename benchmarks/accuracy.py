"""The figures of docs/methods/accuracy.md, and the table of docs/methods/grid.md.

    .venv/bin/python benchmarks/accuracy.py [PART...]

The parts are flat, measured, massive, iq, safety and grid. `measured` needs the public data (docs/development.md).
"""

import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from grid_scenes import scene
from rlchest import Frame, demodulate, load_link, modulate, receive_grid, sweep
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.draws import draw
from rlchest.transfer.bursts import FrontEnd, decode_bursts
from rlchest.transfer.framing import Framer
from rlchest.waveform.dsp.resample import Resampler


def thresholds(title, link, estimators, snrs, frames, **options):
    """Prints each estimator's SNR at the target, and its paired distance from the last one's."""
    results, line = sweep(link, estimators, snrs, frames=frames, **options), f"{title}, {frames} frames:"
    for name in results.estimators:
        each = results.threshold(name)
        low, high = each.gain_db_ci.get(results.estimators[-1]) or (0, 0)
        line += f"\n  {name:24}{each.snr_db or np.nan:6.2f} dB   {-high:+.2f} to {-low:+.2f} from the last"
    print(line, flush=True)
    return results


def flat():
    usual = ["lmmse", "rl", "rl-subblock", "rl-em", "rl-em:passes=3", "perfect"]
    thresholds("mimo-2x4", "mimo-2x4", ["lmmse:pilot_slots=16", *usual], "-6:-2:1", 2048)
    thresholds("mimo-4x4", "mimo-4x4", ["rl-em:tracking=false", *usual], "-5:-1:1", 2048)
    thresholds("mimo-2x4-16qam", "mimo-2x4-16qam", usual, "-3:0:1", 2048)
    moving = ["lmmse", "rl-em:tracking=false", "rl-em", "perfect"]
    thresholds("mimo-4x4, gauss-markov:0.01", "mimo-4x4", moving, "-4,-3,-2,0,2", 1024, fading="gauss-markov:0.01")
    for fading, snrs in (("rician:5", "-5:2:1"), ("correlated:0.7", "-4:1:1")):
        thresholds(f"mimo-2x4, {fading}", "mimo-2x4", ["lmmse", "rl-em", "perfect"], snrs, 512, fading=fading)


def measured():
    folder = Path(os.environ.get("RLCHEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    for name, snrs in (("atheros_2x2_a", "-3:3:0.5"), ("intel5300_ap_3x2", "-4:3:0.5"), ("renew_8x2", "-9:-3:0.5")):
        fading = folder / "channels" / f"{name}.npy"
        results = thresholds(name, "mimo-2x4", ["lmmse", "rl-em", "perfect"], snrs, 384, fading=fading, rx_antennas=8)
        gains = [results.threshold(each).gain_db["lmmse"] for each in ("rl-em", "perfect")]
        print(f"  rl-em closes {gains[0] / gains[1]:.0%} of the gap")


def massive():
    for link, snrs in (("massive-64x64", "3:6.5:0.5"), ("massive-64x50", "4:7.5:0.5")):
        thresholds(link, link, ["ls", "em", "perfect"], snrs, 16, target="ber=1e-3")
    em, genie = sweep("massive-64x64", ["em", "genie"], 10, frames=16).points
    print(f"NMSE at 10 dB: em {em.nmse_db:.2f} dB, genie {genie.nmse_db:.2f} dB")


def iq(chunks=32, snrs=(-5.5, -4.5, -3.5)):
    """The same channel matrices at symbol level, and through samples with frequency and clock offsets."""
    link, failed = load_link(), np.zeros((2, len(snrs)))
    for chunk in range(chunks):
        rng = np.random.default_rng(chunk)
        drawn, capacity = draw(link, 32, rng), Framer(link).capacity
        sent = np.hstack([channel @ modulate(link, [Frame(rng.bytes(capacity))]) for channel in drawn.channel[:, 0]])
        clock = Resampler(1 + rng.choice([-50e-6, 50e-6]), np.full(link.rx_antennas, rng.random()))
        heard = np.hstack([clock.push(sent), clock.finish()])
        heard *= np.exp(1j * np.pi * rng.uniform(-0.05, 0.05) * np.arange(heard.shape[1]))
        noise = link.waveform.gain * complex_normal(rng, heard.shape)
        for n, noise_var in enumerate(map(link.noise_var, snrs)):
            reports = demodulate(link, heard + noise_var**0.5 * noise)
            passed = link.receive(drawn.received(noise_var)).crc_ok.sum(), sum(each.crc_ok.sum() for each in reports)
            failed[:, n] += (1 - np.array(passed) / (32 * link.blocks)) / chunks
    for title, rates in zip(("symbol level", "through IQ, missed bursts included"), failed, strict=True):
        print(f"mimo-2x4 {title}: BLER 0.1 at {np.interp(1, -np.log10(rates), snrs, np.nan, np.nan):.2f} dB")


def safety():
    """Noise alone must deliver nothing, and failing blocks no wrong byte."""
    link, rng = load_link(), np.random.default_rng(0)
    front, reports = FrontEnd(link, link.rx_antennas), []
    for _ in range(400):
        reports += decode_bursts(link, front.push(complex_normal(rng, (link.rx_antennas, 250_000))))
    print(f"1e8 samples of noise on 4 antennas: {len(reports)} bursts, {sum(bool(r.frame) for r in reports)} frames")

    link = load_link("mimo-2x2", blocks=2, block_slots=64)  # short frames, so that one false CRC-16 could pass a frame
    framer, failed, false_passes, wrong = Framer(link), 0, 0, 0
    while failed < 100_000:
        frames = [Frame(rng.bytes(framer.capacity)) for _ in range(1024)]
        bits = framer.pack(frames)
        received = link.transmit(bits) @ complex_normal(rng, (1024, 2, 2))
        reception = link.receive(received + link.noise_var(-2) ** 0.5 * complex_normal(rng, received.shape))
        bad = (reception.bits != bits).any(axis=2)
        failed, false_passes = failed + bad.sum(), false_passes + (bad & reception.crc_ok).sum()
        wrong += sum(
            framer.unpack(each) not in (None, frame) for each, frame in zip(reception.bits, frames, strict=True)
        )
    print(f"{failed} failed blocks: {false_passes} passed the CRC-16, and {wrong} wrong frames the CRC-32")


def grid(frames=200):
    """Uncoded and told nothing, beside a Wiener filter that knows the statistics, and the true channel."""
    patterns = {"alternate": 0.02, "preamble": 0.008, "midamble": 0.012, "comb": 0.01, "scattered": 0.02}
    for pattern, doppler in {**patterns, "single carrier": 0.0005}.items():
        made = scene(np.random.default_rng(0), pattern, frames, noise_var=0.25, doppler=doppler)
        line, least = f"{pattern:15}Wiener {made.nmse_db(made.wiener()):.1f} dB", made.errors(made.perfect_llr())
        for name in ("lmmse", "rl", "em"):
            result = receive_grid(made.received, made.grid, "qpsk", name)
            line += f"; {name} {made.nmse_db(result.channel):.1f} dB, {made.errors(result.llr) / least:.2f} x"
        print(f"{line} the true channel's {least} bit errors", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (flat, measured, massive, iq, safety, grid)}
    for part in sys.argv[1:] or parts:
        parts[part]()
