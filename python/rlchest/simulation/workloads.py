"""Fixed pieces of work for measuring speed: ``gr-rlchest bench`` and the comparison with other libraries."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Bits, Complex
from rlchest.coding.turbo import TurboCode
from rlchest.detection.posterior import Estimate
from rlchest.detection.table import DETECTORS
from rlchest.links.flat.link import FlatLink
from rlchest.links.link import Link
from rlchest.simulation.channels.radio import Impairments, RadioChannel
from rlchest.simulation.draws import draw
from rlchest.transfer.bursts import modulate
from rlchest.transfer.framing import Frame, Framer


class Workload(NamedTuple):
    run: Callable[[], Bits]  # does the work once, and returns its decisions
    sent: Bits  # (blocks, bits): what those should be
    amount: int  # of work, in bits, vectors or slots
    inputs: dict[str, Any]  # what another library needs to do the same work

    def error_rates(self, decided: Bits) -> tuple[float, float]:
        """Of bits and of blocks."""
        wrong = decided.reshape(len(self.sent), -1)[:, : self.sent.shape[1]] != self.sent
        return float(wrong.mean()), float(wrong.any(axis=1).mean())

    def rate(self, seconds: float = 0.3) -> float:
        """The amount done in a CPU second, over about that long."""
        self.run()
        start, runs = time.process_time(), 0
        while (spent := time.process_time() - start) < seconds:
            self.run()
            runs += 1
        return runs * self.amount / spent


def turbo_decoding(blocks: int = 512, size: int = 512, iterations: int = 6, ebn0_db: float = 1.0) -> Workload:
    """The rate-1/3 code with BPSK, from float LLRs to bits, with no early stop."""
    code, rng = TurboCode(3 * size + 12, 1 / 3, iterations=iterations), np.random.default_rng(0)
    messages = rng.integers(2, size=(blocks, code.message_bits), dtype=np.uint8)
    variance = code.coded_bits / size / 2 / 10 ** (ebn0_db / 10)
    sent = 2.0 * code.encode(messages) - 1
    llr = (2 / variance * (sent + variance**0.5 * rng.standard_normal(sent.shape))).astype(np.float32)
    return Workload(
        lambda: code.decode(llr, early_stop=False).bits, messages, blocks * size, {"code": code, "llr": llr}
    )


def detection(link: FlatLink, frames: int, snr_db: float) -> Workload:
    """The link's detector, from samples to LLRs, with the true channel given anew for each block."""
    drawn, noise_var = draw(link, frames, np.random.default_rng(0)), link.noise_var(snr_db)
    received = drawn.received(noise_var)[:, link.pilot_slots :].reshape(-1, link.block_slots, link.rx_antennas).copy()
    channel = drawn.reference.reshape(-1, link.rx_antennas, link.tx_antennas).copy()
    estimate = Estimate(channel, np.tile(noise_var * np.eye(link.rx_antennas, dtype=complex), (len(channel), 1, 1)))
    detect = DETECTORS[link.chosen_detector]
    return Workload(
        lambda: detect(received, estimate, link.constellation, moments=False).llr > 0,
        link.block_code.encode(drawn.messages.reshape(-1, link.message_bits)),
        len(received) * link.block_slots,
        {"received": received, "channel": channel, "noise_var": noise_var},
    )


def reception(link: Link, frames: int, snr_db: float, batch: int = 32) -> Workload:
    """The whole receiver at symbol level."""
    drawn, noise_var = draw(link, frames, np.random.default_rng(0)), link.noise_var(snr_db)
    received = drawn.received(noise_var)
    return Workload(
        lambda: np.concatenate([link.receive(received[n : n + batch]).bits for n in range(0, frames, batch)]),
        drawn.messages.reshape(-1, link.message_bits),
        frames * link.slots,
        {"link": link, "received": received, "noise_var": noise_var},
    )


def traffic(link: Link, frames: int, snr_db: float, fading: str = "block") -> Complex:
    """Back-to-back bursts as a radio would receive them, with frequency and clock offsets: (rx, samples)."""
    rng, capacity = np.random.default_rng(0), Framer(link).capacity
    sent = modulate(link, [Frame(rng.bytes(capacity), 0, n, n * capacity) for n in range(frames)])
    impairments = Impairments(snr=snr_db, fading=fading, cfo=0.005 * link.sample_rate, clock_ppm=20)
    channel = RadioChannel(link, impairments)
    return np.hstack([channel.push(sent), channel.finish()])
