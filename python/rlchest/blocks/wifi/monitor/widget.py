"""The monitor's Qt widget. A timer on the GUI thread reads the model, and all text is drawn as plain text."""

import math
from typing import Any

import numpy as np
from PyQt5 import QtCore, QtGui, QtWidgets

from rlchest.arrays import Complex
from rlchest.blocks.wifi.monitor.model import EDGE_TONE, MAX_RESPONSES, TABLE, MonitorModel, PacketRow, View
from rlchest.errors import InputError

_Qt: Any = QtCore.Qt  # its stubs lack the flags' short names
_REFRESH_MS = 200
_NAMES = list(TABLE)
_WIDEST = {"time": "00000.000000", "outcome": "bad header"} | dict.fromkeys(("transmitter", "receiver"), "0" * 16)
_DECODED_COLOUR, _FAILED_COLOUR = QtGui.QColor(31, 119, 180), QtGui.QColor(214, 39, 40)
_COLOUR_STOPS = np.array([(68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37)])  # as viridis
_REACH = 1.6  # of the constellation's axes; 64-QAM ends at 1.08
_STEP_DB = 5  # to which the colour scale is rounded, so that it seldom moves


class MonitorWidget(QtWidgets.QWidget):
    def __init__(self, model: MonitorModel) -> None:
        if not isinstance(QtWidgets.QApplication.instance(), QtWidgets.QApplication):  # Qt would abort the process
            raise InputError("the Wi-Fi monitor needs a QApplication; make one first, or generate a QT GUI flowgraph")
        super().__init__()
        self._model, self._revision, self._address = model, -1, model.address
        self.address = QtWidgets.QLineEdit(model.address)
        self.address.setPlaceholderText("all; or an address, or part of one")
        self.address.setClearButtonEnabled(True)
        self.address.textEdited.connect(self._filter)
        self.hold, self.status = QtWidgets.QCheckBox("Hold"), QtWidgets.QLabel()
        self.hold.toggled.connect(self._hold_toggled)
        self.status.setTextFormat(_Qt.PlainText)
        self.rows, self.constellation, self.waterfall = _Rows(), _Constellation(), _Waterfall()
        self.table = _table_of(self.rows)
        self.table.selectionModel().selectionChanged.connect(self._select)
        self._arrange()
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self.refresh)
        self._timer.start(_REFRESH_MS)

    def refresh(self) -> None:
        model = self._model
        if (revision := model.revision) == self._revision:
            return
        self._revision, address = revision, model.address
        self.status.setText(f"{model.decoded} of {model.packets} packets decoded")
        if address != self.address.text():
            self.address.setText(address)
        if address != self._address or not self.hold.isChecked():
            self._address, view = address, model.view()
            self.rows.replace(view.packets)
            self.constellation.show_packet(view.packets[0] if view.packets else None)
            self.waterfall.show_view(view)

    def _arrange(self) -> None:
        bar, plots, split = QtWidgets.QHBoxLayout(), QtWidgets.QSplitter(), QtWidgets.QSplitter(_Qt.Vertical)
        for each in (QtWidgets.QLabel("Address"), self.address, self.hold, self.status):
            bar.addWidget(each)
        bar.setSpacing(12)
        for splitter, parts, sizes in (
            (plots, (self.constellation, self.waterfall), (2000, 3500)),
            (split, (self.table, plots), (2000, 3000)),
        ):
            for part in parts:
                splitter.addWidget(part)
            splitter.setSizes(sizes)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(bar)
        layout.addWidget(split, 1)

    def _filter(self, text: str) -> None:
        self._model.set_address(text)

    def _hold_toggled(self, held: bool) -> None:
        if not held:
            self._revision = -1

    def _select(self) -> None:
        if chosen := self.table.selectionModel().selectedRows():
            self.hold.setChecked(True)
            self.constellation.show_packet(self.rows.packets[chosen[0].row()])


class _Rows(QtCore.QAbstractTableModel):
    """It gives no tool tips, which Qt would read as rich text."""

    def __init__(self) -> None:
        super().__init__()
        self.packets: list[PacketRow] = []

    def replace(self, packets: list[PacketRow]) -> None:
        self.beginResetModel()
        self.packets = packets
        self.endResetModel()

    def rowCount(self, parent: Any = None) -> int:
        return len(self.packets)

    def columnCount(self, parent: Any = None) -> int:
        return len(_NAMES)

    def headerData(self, section: int, orientation: Any, role: int = _Qt.DisplayRole) -> Any:
        return TABLE[_NAMES[section]][0] if orientation == _Qt.Horizontal and role == _Qt.DisplayRole else None

    def data(self, index: QtCore.QModelIndex, role: int = _Qt.DisplayRole) -> Any:
        packet, name = self.packets[index.row()], _NAMES[index.column()]
        if role == _Qt.ForegroundRole:
            return None if packet.decoded else _FAILED_COLOUR
        if role == _Qt.TextAlignmentRole:
            return int(_Qt.AlignVCenter | (_Qt.AlignRight if TABLE[name][1][0] == ">" else _Qt.AlignHCenter))
        return packet.cells[name] if role == _Qt.DisplayRole else None


def _table_of(rows: _Rows) -> Any:
    table: Any = QtWidgets.QTableView()
    table.setModel(rows)
    table.setSelectionBehavior(table.SelectRows)
    table.setSelectionMode(table.SingleSelection)
    table.setWordWrap(False)
    table.verticalHeader().hide()
    table.verticalHeader().setDefaultSectionSize(table.fontMetrics().height() + 4)
    table.horizontalHeader().setStretchLastSection(True)
    table.horizontalHeader().setHighlightSections(False)
    for column, name in enumerate(_NAMES):
        table.setColumnWidth(column, table.fontMetrics().horizontalAdvance(_WIDEST.get(name, "000000")) + 14)
    return table


class _Plot(QtWidgets.QWidget):
    """A title over an area that a subclass draws. Its margins are in lines of text."""

    def __init__(self) -> None:
        super().__init__()
        self.title = ""
        self.setMinimumSize(240, 200)

    def paintEvent(self, event: Any) -> None:
        line = self.fontMetrics().height()
        with QtGui.QPainter(self) as painter:
            title = self.fontMetrics().elidedText(self.title, _Qt.ElideRight, self.width())
            self._label(painter, self.width() / 2, 0.9 * line, title)
            self._draw(painter, QtCore.QRectF(self.rect()).adjusted(2.5 * line, 1.8 * line, -line, -2.6 * line), line)

    def _draw(self, painter: QtGui.QPainter, area: QtCore.QRectF, line: int) -> None:
        raise NotImplementedError

    def _label(self, painter: QtGui.QPainter, x: float, y: float, text: str) -> None:
        """Centred on this point."""
        painter.setPen(self.palette().windowText().color())
        painter.drawText(QtCore.QRectF(x, y, 0, 0), _Qt.AlignCenter | _Qt.TextDontClip, text)


class _Constellation(_Plot):
    def __init__(self) -> None:
        super().__init__()
        self.show_packet(None)

    def show_packet(self, packet: PacketRow | None) -> None:
        self.symbols: Complex = packet.symbols if packet else np.zeros(0, np.complex64)
        self._colour = _DECODED_COLOUR if packet and packet.decoded else _FAILED_COLOUR
        self._hint = "Set 'Measure packets'\non the receiver" if packet and packet.decoded else "No symbols"
        self.title = f"Packet {packet.cells['number']}: {packet.cells['outcome']}" if packet else "Constellation"
        if packet and packet.cells["evm_db"]:
            self.title += f", EVM {packet.cells['evm_db']} dB"
        self.update()

    def _draw(self, painter: QtGui.QPainter, area: QtCore.QRectF, line: int) -> None:
        half, x, y = min(area.width(), area.height()) / 2, area.center().x(), area.center().y()
        square, scale = QtCore.QRectF(x - half, y - half, 2 * half, 2 * half), half / _REACH
        painter.fillRect(square, self.palette().base())
        for tick in (-1, 0, 1):
            painter.setPen(self.palette().window().color())
            painter.drawLine(QtCore.QLineF(x + tick * scale, square.top(), x + tick * scale, square.bottom()))
            painter.drawLine(QtCore.QLineF(square.left(), y - tick * scale, square.right(), y - tick * scale))
            self._label(painter, x + tick * scale, square.bottom() + 0.7 * line, str(tick))
            self._label(painter, square.left() - 0.7 * line, y - tick * scale, str(tick))
        self._label(painter, x, square.bottom() + 1.8 * line, "I")
        self._label(painter, square.left() - 1.8 * line, y, "Q")
        if not len(self.symbols):
            self._label(painter, x, y, self._hint)
        painter.setPen(self.palette().mid().color())
        painter.drawRect(square)
        inside = self.symbols[np.maximum(abs(self.symbols.real), abs(self.symbols.imag)) < _REACH] * scale
        painter.setRenderHint(QtGui.QPainter.Antialiasing)
        painter.setPen(QtGui.QPen(self._colour, 2.5))
        painter.drawPoints(QtGui.QPolygonF([QtCore.QPointF(x + each.real, y - each.imag) for each in inside.tolist()]))


class _Waterfall(_Plot):
    def __init__(self) -> None:
        super().__init__()
        self._scale = _image(np.linspace(1, 0, 64)[:, None])
        self.show_view(View([], [], True))

    def show_view(self, view: View) -> None:
        self.amplitude_db = np.full((MAX_RESPONSES, 2 * EDGE_TONE + 1), np.nan)
        for row, response in enumerate(view.responses):
            self.amplitude_db[row] = response.amplitude_db
        known = self.amplitude_db[np.isfinite(self.amplitude_db)]
        low, high = np.percentile(known, [2, 99.5]) / _STEP_DB if known.size else (-4, 0)
        self._high = _STEP_DB * math.ceil(high)
        self._low = min(_STEP_DB * math.floor(low), self._high - _STEP_DB)
        self._image = _image((self.amplitude_db - self._low) / (self._high - self._low))
        senders = len({response.addresses[0] for response in view.responses} - {""})
        self.title = "CSI amplitude (dB)" if view.from_csi else "Amplitude of the receiver's estimate (dB)"
        self.title += f", {senders} transmitters mixed" * (senders > 1)
        self.update()

    def _draw(self, painter: QtGui.QPainter, area: QtCore.QRectF, line: int) -> None:
        area = area.adjusted(line, 0, -3 * line, 0)
        bar = QtCore.QRectF(area.right() + 0.7 * line, area.top(), 0.8 * line, area.height())
        for place, image in ((area, self._image), (bar, self._scale)):
            painter.fillRect(place, self.palette().base())
            painter.drawImage(place, image)
            painter.setPen(self.palette().mid().color())
            painter.drawRect(place)
        for tone in range(-EDGE_TONE, EDGE_TONE + 1, EDGE_TONE // 2):
            x = area.center().x() + area.width() * tone / (2 * EDGE_TONE + 1)
            self._label(painter, x, area.bottom() + 0.7 * line, str(tone))
        for share in (0, 0.5, 1):
            y = area.top() + share * area.height()
            self._label(painter, area.left() - 1.1 * line, y, f"{share * MAX_RESPONSES:g}")
            self._label(painter, bar.right() + 1.3 * line, y, f"{self._high + share * (self._low - self._high):g}")
        self._label(painter, area.center().x(), area.bottom() + 1.8 * line, "subcarrier")
        painter.translate(area.left() - 2.7 * line, area.center().y())
        painter.rotate(-90)
        self._label(painter, 0, 0, "packets ago")


def _image(levels: Any) -> QtGui.QImage:
    """Colours for (rows, columns) from 0 to 1. NaN is clear."""
    stops = np.linspace(0, 1, len(_COLOUR_STOPS))
    planes = [np.interp(np.nan_to_num(levels), stops, colour) for colour in _COLOUR_STOPS.T]
    pixels = np.stack([*planes, 255 * np.isfinite(levels)], axis=-1).astype(np.uint8).tobytes()
    rows, columns = levels.shape
    return QtGui.QImage(pixels, columns, rows, 4 * columns, QtGui.QImage.Format_RGBA8888).copy()
