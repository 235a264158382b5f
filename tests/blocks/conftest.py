import pytest

from rlchest.blocks.base import ports
from rlchest.blocks.stages import estimators


@pytest.fixture
def small_buffers(monkeypatch):
    """A block notices that its readers have quit only when its buffer is full, which takes many small frames."""
    monkeypatch.setattr(ports, "_BUFFER_BYTES", 1 << 17)
    monkeypatch.setattr(estimators, "_BACKLOG_BYTES", 1 << 17)
