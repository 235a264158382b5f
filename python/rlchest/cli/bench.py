"""``gr-rlchest bench``"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from rlchest.cli.options.link import add_link_arguments, count, link_from, positive
from rlchest.cli.session.console import print_json, reserve_standard_output
from rlchest.errors import InputError, note
from rlchest.links.flat.link import FlatLink
from rlchest.links.link import Link
from rlchest.runtime.jit import instruction_set
from rlchest.runtime.threads import usable_cores
from rlchest.simulation.workloads import detection, reception, traffic, turbo_decoding

_SYMBOLS = 1 << 21  # slots times antennas in the frames that are drawn
_WORKING_BLER = 0.02


def configure(parser: argparse.ArgumentParser) -> None:
    add_link_arguments(parser)
    parser.add_argument("--estimator", metavar="A,B", help="default: lmmse, rl and the link's own, where it has them")
    parser.add_argument(
        "--snr",
        type=float,
        metavar="DB",
        help="default: the lowest, in steps of 2 dB, at which under 2%% of blocks fail",
    )
    parser.add_argument("--threads", type=count, metavar="N", help="that decode (default: as rx)")
    parser.add_argument("--seconds", type=positive, default=1.0, metavar="S", help="for each figure (default: 1)")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def run(args: argparse.Namespace) -> int:
    link = link_from(args)
    link.waveform  # noqa: B018 - a link that has none says so now
    usual = [name for name in ("lmmse", "rl") if name in link.estimators] + [link.estimator]
    links = [
        link.replace(estimator=name) for name in dict.fromkeys(args.estimator.split(",") if args.estimator else usual)
    ]
    for each in links:
        each.require_real_estimator()
    if args.snr is not None and not abs(args.snr) <= 100:
        raise InputError(f"--snr must be from -100 to 100 dB, not {args.snr}")
    reserve_standard_output()
    size = link.slots * link.rx_antennas * link.tx_antennas
    frames = int(np.clip(_SYMBOLS // size, 4, 64))
    snr_db = _working_snr(link, frames) if args.snr is None else args.snr

    result: dict[str, Any] = {"link": link.name, "snr_db": snr_db, "instruction_set": instruction_set()}
    result |= {"cores": usable_cores(), "turbo_mbit_s": turbo_decoding().rate(args.seconds) / 1e6}
    if isinstance(link, FlatLink):
        result |= {
            "detector": link.chosen_detector,
            "detector_mvec_s": detection(link, frames, snr_db).rate(args.seconds) / 1e6,
        }
    result["receivers"] = list(_receivers(links, frames, snr_db, args.seconds, args.threads))
    print_json(result) if args.json else _show(result, link)
    return 0


def _working_snr(link: Link, frames: int) -> float:
    """Effort grows as blocks fail, so speed is measured where the link only just works."""
    for snr_db in range(-4, 40, 2):
        work = reception(link, frames, snr_db)
        if work.error_rates(work.run())[1] < _WORKING_BLER:
            break
    return float(snr_db)


def _receivers(links: list[Link], frames: int, snr_db: float, seconds: float, threads: int | None) -> Iterator[Any]:
    try:
        from rlchest.flowgraphs.speed import sustained_rate

        samples = traffic(links[0], frames, snr_db)
    except ImportError:
        note("GNU Radio is absent, so only symbol-level rates are measured")
        samples = None
    for link in links:
        work = reception(link, frames, snr_db)
        row = {"estimator": link.estimator, "symbol_level_mslot_s": work.rate(seconds) / 1e6}
        row["bler"] = work.error_rates(work.run())[1]
        if samples is not None:
            row["sustained_msym_s"] = sustained_rate(link, samples, 2 * seconds, threads) / 1e6
        yield row


def _show(result: dict[str, Any], link: Link) -> None:
    print(f"{link.name} at {result['snr_db']:g} dB, {result['instruction_set']}, {result['cores']} cores\n")
    print(f"turbo decoder, K = 512, 6 iterations  {result['turbo_mbit_s']:8.3g} Mbit/s a core")
    if "detector" in result:
        print(f"{result['detector'] + ' detector':38}{result['detector_mvec_s']:8.3g} M vectors/s a core")
    print(f"\n{'receiver':12}{'BLER':>7}{'symbol level':>22}{'from IQ, all cores':>22}")
    for row in result["receivers"]:
        line = f"{row['estimator']:12}{row['bler']:7.3f}{row['symbol_level_mslot_s']:8.3g} M slots/s/core"
        if rate := row.get("sustained_msym_s"):
            line += f"{rate:14.3g} Msym/s, {rate * 1e6 / link.symbol_rate:.3g} x the link's rate"
        print(line)
