"""Three packets of two stations and one that fails, as samples and as the receiver's messages."""

import functools

import numpy as np
from gnuradio import blocks, rlchest

from blocks.wiring import Player, run_to_end
from helpers import normal
from rlchest import transmit_wifi
from rlchest.flowgraphs.running import chain

FIRST, SECOND = "02:00:00:00:00:01", "02:00:00:00:00:02"


@functools.cache
def air():
    header, rng = bytes.fromhex("0800 0000 ffffffffffff 0200000000"), np.random.default_rng(0)
    sent = transmit_wifi([header + bytes([n]) + bytes(400) for n in (1, 2, 1, 2)], 12, append_fcs=True)
    sent[:, -2000:-1000] += 0.7 * normal(rng, 1, 1000)
    return sent + 0.01 * normal(rng, *sent.shape)


@functools.cache
def messages(measured=True):
    """By port."""
    flowgraph = chain(Player(air()), receiver := rlchest.wifi_receiver(csi=measured, measure=measured))
    stores = {port: blocks.message_debug() for port in ["pdus", "telemetry", *["csi"] * measured]}
    for port, store in stores.items():
        flowgraph.msg_connect(receiver, port, store, "store")
    run_to_end(flowgraph)
    assert receiver.faults.error is None
    return {port: list(map(store.get_message, range(store.num_messages()))) for port, store in stores.items()}
