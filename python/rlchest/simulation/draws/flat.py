"""Draws for the flat links."""

import numpy as np

from rlchest.arrays import Complex
from rlchest.links.flat.link import FlatLink
from rlchest.runtime.jit import kernel
from rlchest.simulation.channels.fading import complex_normal, parse_fading
from rlchest.simulation.draws import Draw, random_messages


def draw(link: FlatLink, frames: int, rng: np.random.Generator, fading: str | None) -> Draw:
    model = parse_fading(fading or "block")
    rx, tx = model.receive_antennas(link.rx_antennas), link.tx_antennas
    channel = model.draw(rng, frames, link.slots, rx, tx)
    messages = random_messages(link, frames, rng)
    symbols = link.transmit(messages)
    if model.changes:
        reference = channel[:, link.pilot_slots :].reshape(frames, link.blocks, -1, rx, tx).mean(axis=2)
    else:
        reference = np.broadcast_to(channel, (frames, link.blocks, rx, tx))
    signal = through(channel, symbols)
    return Draw(messages, symbols, channel, reference, signal, complex_normal(rng, signal.shape))


def through(channel: Complex, symbols: Complex) -> Complex:
    """``H x``. Shapes: (frames, slots or 1, rx, tx), (frames, slots, tx) -> (frames, slots, rx)."""
    return _through(np.array(channel, np.complex64, order="C"), np.ascontiguousarray(symbols, np.complex64))


@kernel
def _through(channel: Complex, symbols: Complex) -> Complex:
    frames, slots, tx = symbols.shape
    signal = np.empty((frames, slots, channel.shape[2]), np.complex64)
    for frame in range(frames):
        for slot in range(slots):
            time = min(slot, channel.shape[1] - 1)
            for r in range(channel.shape[2]):
                total = np.complex64(0)
                for t in range(tx):
                    total += channel[frame, time, r, t] * symbols[frame, slot, t]
                signal[frame, slot, r] = total
    return signal
