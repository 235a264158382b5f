"""Draws for 802.11 packets."""

import numpy as np

from rlchest.links.wifi.link import WifiLink
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.channels.profiles import GridAxes, on_grid
from rlchest.simulation.draws import Draw, random_messages
from rlchest.simulation.draws.flat import through


def draw(link: WifiLink, frames: int, rng: np.random.Generator, fading: str | None) -> Draw:
    """By default on the highway without line of sight. The streams' cyclic shifts are part of the channel."""
    layout, bandwidth, rx, tx = link.layout, link.symbol_rate, link.rx_antennas, link.tx_antennas
    axes = GridAxes(
        layout.starts.astype(float), 1 / bandwidth, layout.tones * bandwidth / layout.numerology.fft_size, 1
    )
    channel = on_grid(fading or "highway-nlos", rng, frames, rx, tx, axes)
    channel *= layout.numerology.shift_response(link.packet.rate.format.cyclic_shifts[:tx])[:, None]
    reference, channel = (
        each.reshape(frames, -1, *each.shape[3:]) for each in (channel[:, :, layout.tones != 0], channel)
    )
    messages = random_messages(link, frames, rng)
    symbols = link.transmit(messages)
    signal = through(channel, symbols)
    return Draw(messages, symbols, channel, reference, signal, complex_normal(rng, signal.shape))


def tones(link: WifiLink) -> int:
    return len(link.layout.tones)
