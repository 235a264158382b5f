"""MIMO receivers that use detected data as pilots.

The names in ``__all__`` are the library's public interface, and keep working in later releases. The modules
behind them do not. The GNU Radio blocks are in ``gnuradio.rlchest``.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that a command pays only for what it needs.
_HOMES = {
    "InputError": "errors",
    "Link": "links.link",
    "load_link": "links.catalogue",
    "Frame": "transfer.framing",
    "modulate": "transfer.bursts",
    "demodulate": "transfer.bursts",
    "Grid": "grid.layout",
    "receive_grid": "grid.receive",
    "GridResult": "grid.receive",
    "Observation": "estimation.own",
    "receive_wifi": "wifi.stream",
    "transmit_wifi": "wifi.transmitter",
    "load_csi": "sensing.csi_file",
    "sweep": "simulation.sweep.run",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rlchest' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rlchest.{_HOMES[name]}"), name)
