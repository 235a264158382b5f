"""The CSI sink."""

from functools import partial
from pathlib import Path
from typing import Any

from rlchest.arguments import explains_wrong_types
from rlchest.blocks.base.messages import Fields
from rlchest.blocks.wifi.file_sink import FileSink
from rlchest.blocks.wifi.messages import csi_of, optional, tone_spacing
from rlchest.sensing.csi_file import FIELDS, CsiWriter

_KINDS = {"f": float, "i": int, "S": str}  # by NumPy's letter


class csi_sink(FileSink[CsiWriter]):
    """Writes the PDUs on ``csi``, from `wifi_receiver`, to the HDF5 file that `load_csi` reads.

    A row has a packet's mean channel. With ``every_symbol`` the file has each symbol's too. It grows as
    ``NAME.partial.h5``, and takes its name as that of `pcap_sink` does. ``packets`` counts the rows.
    """

    @explains_wrong_types
    def __init__(self, path: str | Path, every_symbol: bool = False) -> None:
        self.packets = 0
        self._setting: dict[str, Any] = {}  # what all the rows of a file share
        super().__init__("CSI sink", "csi", path, partial(CsiWriter, path, every_symbol=every_symbol))

    def hear(self, message: Any) -> None:
        """The writer holds rows back, so a message is checked here, where its fault costs no other."""
        entries = Fields.of_pdu(message, "'csi'")
        csi, row, coherent = csi_of(entries), _row(entries), entries.value("coherent", bool, False)
        setting = {"antennas": csi.channel.shape[2], "tone spacing": tone_spacing(csi), "coherent": coherent}
        for name, value in setting.items():
            if value != (first := self._setting.setdefault(name, value)):
                raise entries.refusal(f"has {name} = {value}, but the file has {first}")
        writer = self.writer()
        writer.coherent = coherent
        writer.add_row(row, csi)
        writer.flush()
        self.packets += 1


def _row(entries: Fields) -> dict[str, Any]:
    row = {name: optional(entries, name, _KINDS[kind[0]]) for name, kind in FIELDS.items()}
    for name, value in row.items():
        if (isinstance(value, str) and not value.isascii()) or (isinstance(value, int) and value >= 2**63):
            raise entries.refusal(f"has a '{name}' that a CSI file cannot hold")
    return row | {"time": entries.value("time", float)}
