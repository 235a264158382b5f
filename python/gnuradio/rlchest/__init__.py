"""``from gnuradio import rlchest``: the blocks of gr-rlchest (docs/reference/blocks.md)."""

import importlib
from typing import Any

# Loaded on first use, so that Companion starts quickly.
_HOMES = {
    "link": "parameters",
    "ports": "parameters",
    "transmitter": "transmitter",
    "encoder": "transmitter",
    "pilot_inserter": "transmitter",
    "burst_shaper": "transmitter",
    "receiver": "receiver",
    "synchroniser": "stages.synchroniser",
    "lmmse_estimator": "stages.estimators",
    "demapper": "stages.demapper",
    "rl_estimator": "stages.estimators",
    "em_refiner": "stages.estimators",
    "loop_estimator": "stages.loop",
    "decoder": "stages.decoder",
    "stbc_framer": "stages.stbc",
    "psam_estimator": "stages.stbc",
    "stbc_combiner": "stages.stbc",
    "grid_refiner": "stages.grid",
    "ofdm_equaliser": "equaliser.block",
    "fading_channel": "channel",
    "recording_source": "recording",
    "recording_sink": "recording",
    "error_counter": "counter",
    "wifi_transmitter": "wifi.transmitter",
    "wifi_receiver": "wifi.receiver",
    "pcap_sink": "wifi.pcap_sink",
    "csi_sink": "wifi.csi_sink",
    "wifi_monitor": "wifi.monitor.block",
    "vehicular_channel": "wifi.vehicular",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gnuradio.rlchest' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rlchest.blocks.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
