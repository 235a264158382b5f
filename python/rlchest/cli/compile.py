"""``gr-rlchest compile``"""

import argparse
import os
import time
from concurrent import futures

from rlchest.cli.session.console import progress_bar
from rlchest.cli.setup.precompile import PARTS, run_task
from rlchest.errors import InputError, choose, note
from rlchest.runtime import QUIET_COMPILE, kernel_cache
from rlchest.runtime.processes import ProcessPool
from rlchest.runtime.threads import usable_cores

_POLL = 0.1  # seconds; a signal that goes to another thread does not wake the main one


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (default: all)")


def run(args: argparse.Namespace) -> int:
    parts = {choose("part", name, PARTS) for name in args.parts} or set(PARTS)
    if not kernel_cache.is_lasting():
        raise InputError("there is nowhere to save the kernels; set NUMBA_CACHE_DIR to a writable folder")
    # Each part's first task comes first, since it compiles the most, and others reuse some of that.
    order = sorted((place, list(PARTS).index(part), part) for part in parts for place in range(len(PARTS[part])))
    tasks, start = [(part, place) for place, _, part in order], time.monotonic()
    workers, os.environ[QUIET_COMPILE] = min(usable_cores(), len(tasks)), "1"
    with (
        ProcessPool(run_task, workers, cure="free some, and run this again") as pool,
        progress_bar("compiling", len(tasks)) as progress,
    ):
        pending = set(map(pool.submit, tasks))
        while pending:
            done, pending = futures.wait(pending, _POLL)
            for task in done:
                task.result()
            progress(len(tasks) - len(pending))
    note(f"the kernels are ready in {kernel_cache.cache_folder()}, after {time.monotonic() - start:.0f} s")
    return 0
