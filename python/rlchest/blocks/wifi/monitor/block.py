"""The monitor block. Qt is imported only when one is made."""

from typing import Any

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.messages import Fields
from rlchest.blocks.base.relay import Relay
from rlchest.blocks.wifi.monitor.model import MonitorModel
from rlchest.errors import InputError


class wifi_monitor(Relay):
    """Shows the ``telemetry`` and ``csi`` of a `wifi_receiver`: recent packets, a constellation and a waterfall.

    ``address`` keeps only the packets from or to it; it may be part of one, or several separated by commas. Make the
    block on the GUI thread, after the ``QApplication``, and put its ``widget`` in a layout or show it.
    """

    @explains_wrong_types
    def __init__(self, address: str = "") -> None:
        self.model = MonitorModel(address)
        try:
            from rlchest.blocks.wifi.monitor.widget import MonitorWidget
        except ImportError as error:
            raise InputError(f"the Wi-Fi monitor needs PyQt5 ({error}); install GNU Radio with its Qt GUI") from None
        self.widget = MonitorWidget(self.model)
        super().__init__("Wi-Fi monitor", [], listens=["telemetry", "csi"])

    def set_address(self, address: str) -> None:
        """From any thread."""
        self.model.set_address(address)

    def hear(self, message: Any) -> None:
        entries = Fields.of_pdu(message, "'telemetry' or 'csi'")
        if "frequencies" in entries:
            self.model.add_csi(entries)
        else:
            self.model.add_telemetry(entries)
