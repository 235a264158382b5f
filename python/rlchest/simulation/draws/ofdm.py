"""Draws for the OFDM links: a channel on every element of the grid, and for multi-user links the user's feedback."""

import numpy as np

from rlchest.arrays import Complex
from rlchest.links.ofdm.beams import best_beam, precoder
from rlchest.links.ofdm.link import OfdmLink
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.channels.profiles import GridAxes, on_grid
from rlchest.simulation.draws import Draw, random_messages
from rlchest.simulation.draws.flat import through
from rlchest.waveform.ofdm.grid import BLOCK_TONES, SUBFRAME_SYMBOLS


def draw(link: OfdmLink, frames: int, rng: np.random.Generator, fading: str | None) -> Draw:
    """The symbols are the layers', and the channel is each layer's after precoding. The reference is the user's."""
    grid, period = link.resource_grid, link.waveform.symbol_time
    axes = GridAxes(np.arange(float(grid.symbols)), period, link.spacing * np.arange(grid.tones), grid.tones)
    channel = on_grid(fading or "eva", rng, frames, link.rx_antennas, link.tx_antennas, axes)
    channel = _steered(link, channel, rng) if link.multi_user else channel
    channel = channel.reshape(frames, link.slots, *channel.shape[-2:])
    messages = random_messages(link, frames, rng)
    symbols = link.layer_symbols(link.data_symbols(messages))
    signal = through(channel, symbols)
    return Draw(messages, symbols, channel, channel[..., : link.own_layers], signal, complex_normal(rng, signal.shape))


def _steered(link: OfdmLink, channel: Complex, rng: np.random.Generator) -> Complex:
    """In each resource block and subframe the user gets its best beam, and the others the rest in random order."""
    rx, layers = channel.shape[-2:]
    shape = (len(channel), link.blocks, SUBFRAME_SYMBOLS, link.resource_blocks, BLOCK_TONES * rx, layers)
    tiles = channel.reshape(shape).swapaxes(2, 3).reshape(*shape[:2], link.resource_blocks, -1, layers)
    places = np.argsort(rng.random((*tiles.shape[:3], layers)) * (np.arange(layers) > 0), kind="stable")
    steered = tiles @ precoder(best_beam(tiles), places, link.powers(feedback=True))
    return steered.reshape(*tiles.shape[:3], SUBFRAME_SYMBOLS, -1).swapaxes(2, 3).reshape(channel.shape)


def tones(link: OfdmLink) -> int:
    return link.resource_grid.tones
