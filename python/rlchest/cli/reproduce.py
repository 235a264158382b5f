"""``gr-rlchest reproduce``"""

import argparse
from pathlib import Path

from rlchest.cli.session.console import print_json, progress_bar
from rlchest.cli.sweep import PROGRESS_STEPS, add_running_arguments, output_folder, resuming, running_options
from rlchest.errors import choose, note
from rlchest.recordings.atomic import replacing
from rlchest.simulation.papers import Claim, Lab, load_paper, paper_names

_VERDICTS = {True: "holds", False: "fails", None: ""}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"{', '.join(paper_names())} (default: all)")
    parser.add_argument("-o", "--output", default="sweeps/papers", metavar="DIR", help="(default: %(default)s)")
    parser.add_argument("--quick", action="store_true", help="only see that it runs: too few frames to judge a claim")
    add_running_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the claims as JSON")


def run(args: argparse.Namespace) -> int:
    names = dict.fromkeys(choose("paper", name, paper_names()) for name in args.papers or paper_names())
    with output_folder(args.output) as folder:
        assert folder
        claims = {name: _reproduce(name, folder, args) for name in names}
    for name in names:  # only now, so that an interrupt in one paper does not lose those before it
        Lab(name, folder).journal.unlink(missing_ok=True)
    note(f"wrote the plots, sweeps and claims in {folder}")
    if args.json:
        print_json({"papers": {name: [claim._asdict() for claim in claims[name]] for name in names}})
    return 0


def _reproduce(name: str, folder: Path, args: argparse.Namespace) -> list[Claim]:
    paper = load_paper(name)
    with resuming(Lab(name, folder).journal), progress_bar(name, PROGRESS_STEPS) as bar:
        lab = Lab(
            name, folder, args.quick, progress=lambda _, done: bar(int(done * PROGRESS_STEPS)), **running_options(args)
        )
        claims = [claim._replace(holds=None) if args.quick else claim for claim in paper.reproduce(lab)]
    rows = [f"| {claim.claim} | {claim.measured} | {_VERDICTS[claim.holds]} |" for claim in claims]
    title = paper.TITLE + " (a quick run, which judges nothing)" * args.quick
    table = "\n".join([f"## {title}", "", "| claim | measured | verdict |", "|---|---|---|", *rows, ""])
    with replacing(folder / f"{name}-claims.md") as file:
        file.write(table.encode())
    if not args.json:
        print(table, flush=True)
    return claims
