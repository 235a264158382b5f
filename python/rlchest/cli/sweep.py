"""``gr-rlchest sweep``"""

import argparse
import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rlchest.cli.options.estimator_file import FileEstimator, split_file
from rlchest.cli.options.link import add_link_arguments, changes_from, count
from rlchest.cli.session.console import print_json, progress_bar
from rlchest.errors import InputError, note, printable
from rlchest.links.catalogue import DEFAULT_PRESET
from rlchest.recordings.atomic import replacing
from rlchest.simulation.channels.fading import FADING_FORMS
from rlchest.simulation.channels.profiles import PROFILE_FORMS
from rlchest.simulation.channels.pulses import PULSE_HELP
from rlchest.simulation.sweep.intervals import Interval
from rlchest.simulation.sweep.plots import against_snr, save_plot
from rlchest.simulation.sweep.request import Variant, name_and_changes, swept_link
from rlchest.simulation.sweep.results import EXACT_DB, Point, Results
from rlchest.simulation.sweep.run import DEFAULT_ERRORS, DEFAULT_TARGET, sweep

_PLOTTED = ("bler", "ber", "nmse_db", "throughput", "selected")
PROGRESS_STEPS = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_link_arguments(parser)
    add(
        "--estimator",
        action="append",
        metavar="A,B",
        help="names, or your own as FILE.py:NAME. Each may carry link changes, as in rl-em:passes=3 "
        "(default: a pilots-only one, the link's, and perfect)",
    )
    add("--snr", action="append", metavar="LIST", help="in dB, as the link defines it: -4,-2,0 or START:STOP:STEP")
    add("--passes", metavar="N", help="detector-decoder passes (default: the link's)")
    add(
        "--fading",
        metavar="F",
        help=f"{FADING_FORMS}; on OFDM and 802.11 also {PROFILE_FORMS} (default: that of the link's paper)",
    )
    add("--pulses", metavar="P", help=f"interference, as {PULSE_HELP}")
    add("--frames", type=count, metavar="N", help="exactly so many frames a point")
    add("--errors", type=count, metavar="N", help=f"or stop at so many failed frames (default: {DEFAULT_ERRORS})")
    add("--max-frames", type=count, metavar="N", help="but at most so many (default: 4096; fewer on large links)")
    add("--target", default=DEFAULT_TARGET, metavar="T", help="find the SNR for bler=X or ber=X (default: %(default)s)")
    add_running_arguments(parser)
    add("-o", "--output", metavar="DIR", help="the folder for table, CSV, JSON and plots (default: one in sweeps/)")
    add("--show", metavar="JSON", help="simulate nothing, and show the results that this file holds")
    add("--json", action="store_true", help="print the results as JSON")


def add_running_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="chooses the random frames (default: 0)")
    parser.add_argument("--workers", type=count, metavar="N", help="processes (default: one for each core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at tcp://HOST:PORT")


def running_options(args: argparse.Namespace) -> dict[str, Any]:
    return {"seed": args.seed, "workers": args.workers, "scheduler": args.scheduler}


def run(args: argparse.Namespace) -> int:
    if args.show is not None:
        if args.snr or args.estimator or args.link:
            raise InputError("--show simulates nothing; leave out --link, --estimator and --snr")
        results = Results.load(args.show)
        with output_folder(args.output) as folder:
            _report(results, folder, args.json)
        return 0
    if not args.snr:
        raise InputError("no SNR is given; add a list such as --snr=-4,-2,0 or a range such as --snr=-6:0:1")

    changes = changes_from(args) | ({} if args.passes is None else {"passes": args.passes})
    link = swept_link(DEFAULT_PRESET if args.link is None else args.link, changes)
    estimators, snrs = args.estimator and ",".join(args.estimator), ",".join(args.snr)
    # From the words typed and not the link's fields, which a later release may add to.
    asked = [args.link, changes, estimators, snrs, args.fading, args.seed] + [args.pulses] * bool(args.pulses)
    tag = hashlib.sha256(ascii(asked).encode()).hexdigest()[:6]
    with output_folder(args.output or _default_folder(link.name, tag)) as folder:
        journal = folder and folder / f"unfinished-{tag}.jsonl"
        with resuming(journal), progress_bar(link.name, PROGRESS_STEPS) as progress:
            results = sweep(
                link,
                None if estimators is None else [_variant(text) for text in estimators.split(",")],
                snrs,
                frames=args.frames,
                errors=args.errors,
                max_frames=args.max_frames,
                fading=args.fading,
                pulses=args.pulses,
                target=args.target,
                resume=journal,
                progress=lambda done: progress(int(done * PROGRESS_STEPS)),
                **running_options(args),
            )
        _report(results, folder, args.json)
        if journal:
            journal.unlink(missing_ok=True)
    return 0


def _variant(text: str) -> Variant:
    if not (parts := split_file(text)):
        return text
    name, changes = name_and_changes(parts[1])
    return FileEstimator(parts[0], name), changes


def _default_folder(name: str, tag: str) -> str | None:
    if not os.access("sweeps" if os.path.isdir("sweeps") else ".", os.W_OK) or os.path.isfile("sweeps"):
        note("cannot write to sweeps/, so nothing is kept and an interrupt loses the work; give -o DIR")
        return None
    return f"sweeps/{''.join(letter if letter.isalnum() else '-' for letter in name[:40])}-{tag}"


@contextmanager
def output_folder(name: str | None) -> Iterator[Path | None]:
    """Makes the folder, and takes it away again if a failure leaves it empty."""
    if name is None:
        yield None
        return
    folder = Path(name)
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}; give -o another name") from None
    try:
        yield folder
    finally:
        for each in made:
            if each.is_dir() and not any(each.iterdir()):
                each.rmdir()


@contextmanager
def resuming(journal: Path | None) -> Iterator[None]:
    """Tells the user when a run resumes from the journal, and when an interrupt leaves one."""
    if journal and journal.exists():
        note(f"going on from {journal}; remove that file to start afresh")
    try:
        yield
    except KeyboardInterrupt:
        if journal and journal.exists():
            note(f"the work so far is in {journal}; run the same command to go on")
        raise


def _report(results: Results, folder: Path | None, as_json: bool) -> None:
    table = _table(results)
    for text in results.notes:
        note(text)
    if folder:
        results.save(folder / "results.json")
        results.save(folder / "results.csv")
        with replacing(folder / "results.txt") as file:
            file.write(f"{table}\n".encode())
        save_plot(folder / "results.png", [against_snr(results, metric) for metric in _PLOTTED])
        note(f"wrote results.txt, .csv, .json and .png in {folder}")
    if as_json:
        print_json(results.to_dict())
    else:
        print(table)


def _table(results: Results) -> str:
    heads = ["estimator", "SNR dB", "frames", "BLER", "95% interval", "BER", "NMSE dB", "bits/slot", "selected"]
    lines = _aligned([heads, *map(_cells, results.points)])
    (metric, rate), first = results.target, results.estimators[0]
    if all(each.snr_db is None for each in results.thresholds):
        return "\n".join(
            [*lines, "", f"No curve crosses {metric.upper()} {rate:g} between these SNRs; change --snr or --target."]
        )
    rows = [["estimator", f"SNR dB at {metric.upper()} {rate:g}", "95% interval", f"gain over {first}", "95% interval"]]
    for each in results.thresholds:
        gain = each.gain_db.get(first)
        snr = "not crossed" if each.snr_db is None else f"{each.snr_db:.2f}"
        gains = ["" if gain is None else f"{gain:.2f}", _span(each.gain_db_ci.get(first), ".2f")]
        rows.append([each.estimator, snr, _span(each.snr_db_ci, ".2f"), *gains])
    return "\n".join([*lines, "", *_aligned([row[: 5 if len(rows) > 2 else 3] for row in rows])])


def _cells(point: Point) -> list[str]:
    return [
        point.estimator,
        f"{point.snr_db:g}",
        str(point.frames),
        f"{point.bler:.2e}",
        _span(point.bler_ci, ".1e"),
        f"{point.ber:.2e}",
        f"{point.nmse_db:.2f}" if point.nmse_db > EXACT_DB else "exact",
        f"{point.throughput:.3f}",
        f"{point.selected:.1%}",
    ]


def _span(interval: Interval | None, style: str) -> str:
    return f"{interval[0]:{style}} to {interval[1]:{style}}" if interval else ""


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Names to the left and numbers to the right."""
    rows = [list(map(printable, row)) for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows]
