"""What Companion evaluates while a flowgraph is edited."""

from typing import Any

from rlchest.blocks.base.ports import Ports
from rlchest.links.catalogue import DEFAULT_PRESET, load_link
from rlchest.links.link import Link


def link(source: Link | str = DEFAULT_PRESET, **changes: Any) -> Link:
    """The link that a preset's name or a link file describes, with some fields changed."""
    return source if isinstance(source, Link) and not changes else load_link(source, **changes)


def ports(source: Link | str, side: str, vector: bool | None, antennas: int = 0) -> Ports:
    """The ports for a link's ``tx`` or ``rx`` antennas, or for this many."""
    return Ports.of(antennas or getattr(link(source), f"{side}_antennas"), vector)
