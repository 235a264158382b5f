"""The CPU time of starting, beside another checkout's: `links`, and `rx` on one burst.

    .venv/bin/python benchmarks/startup.py --release PATH

Both sides have their bytecode and their kernels, as an installed program does.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from recorded import LINK, environment_of, one_burst


def cpu_seconds(words, environment):
    """Of a run of Python, and all its processes."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", *words], env=environment, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def show(title, pairs):
    release, ours = map(statistics.median, zip(*pairs, strict=True))
    ratio = statistics.median(ours / release for release, ours in pairs)
    print(f"{title:20}{ours:7.2f} CPU s, the release {release:6.2f}: {ratio:.2f} of it", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--release", type=Path, required=True, metavar="PATH", help="the checkout to compare with")
    parser.add_argument("--rounds", type=int, default=5, metavar="N", help="whose median is given (default: 5)")
    args = parser.parse_args()
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    with tempfile.TemporaryDirectory() as folder:
        bytecode = {"PYTHONPYCACHEPREFIX": f"{folder}/bytecode", "PYTHONDONTWRITEBYTECODE": ""}
        sides = [{**side, **bytecode} for side in (environment_of(args.release), os.environ)]
        rx = ["rlchest", "rx", one_burst(folder, LINK), "-o", f"{folder}/out"]
        for title, words in (("links", ["rlchest", "links"]), ("rx of one burst", rx)):
            pairs = [[cpu_seconds(words, side) for side in sides] for _ in range(1 + args.rounds)]
            show(title, pairs[1:])


if __name__ == "__main__":
    main()
