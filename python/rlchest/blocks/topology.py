"""Which blocks read a stream.

Python sees nothing of a buffer's readers, and a block is not told its flowgraph. But while the blocks start, the
thread that starts them waits inside `gr.top_block`, whose list of edges has the answer.
"""

import sys
from typing import Any

from gnuradio import gr

_STARTING = (gr.top_block.start.__code__, gr.top_block.unlock.__code__)


def sole_reader(block: Any) -> str | None:
    """The alias of the only block that reads from this one. None if there are more, or if it cannot be told.

    Ask while the block starts.
    """
    starters = [frame for frame in sys._current_frames().values() if frame.f_code in _STARTING]
    if len(starters) != 1:  # another flowgraph's edges may be changing, so they must not be read
        return None
    edges = (line.partition("->") for line in starters[0].f_locals["self"].edge_list().splitlines())
    readers = [_alias(reader) for writer, _, reader in edges if _alias(writer) == block.alias()]
    return readers[0] if len(readers) == 1 else None


def _alias(endpoint: str) -> str:
    return endpoint.rpartition(":")[0]
