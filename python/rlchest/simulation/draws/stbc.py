"""Draws for the space-time links."""

import numpy as np

from rlchest.links.stbc.link import StbcLink
from rlchest.simulation.channels.fading import complex_normal, parse_fading
from rlchest.simulation.draws import Draw, random_messages
from rlchest.simulation.draws.flat import through


def draw(link: StbcLink, frames: int, rng: np.random.Generator, fading: str | None) -> Draw:
    """By default Jakes fading at the link's own Doppler rate, which changes from slot to slot."""
    model = parse_fading(fading or f"jakes:{link.doppler}")
    channel = model.draw(rng, frames, link.slots, model.receive_antennas(link.rx_antennas), link.tx_antennas)
    messages = random_messages(link, frames, rng)
    symbols = link.transmit(messages)
    signal = through(channel, symbols)
    reference = link.layout.middles(link.layout.mean_channel(channel))
    return Draw(messages, symbols, channel, reference, signal, complex_normal(rng, signal.shape))
