import os

import pytest

from rlchest.blocks.base import ports
from rlchest.blocks.stages import estimators


@pytest.fixture(scope="session")
def application():
    """Qt's, without a display."""
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    widgets = pytest.importorskip("PyQt5.QtWidgets")
    return widgets.QApplication.instance() or widgets.QApplication([])


@pytest.fixture
def small_buffers(monkeypatch):
    """A block notices that its readers have quit only when its buffer is full, which takes many small frames."""
    monkeypatch.setattr(ports, "_BUFFER_BYTES", 1 << 17)
    monkeypatch.setattr(estimators, "_BACKLOG_BYTES", 1 << 17)
