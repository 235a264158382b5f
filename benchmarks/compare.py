"""gr-rlchest beside IT++, GNU Radio's trellis decoder, Sionna and gr-ieee802-11: the same inputs, in CPU time.

    .venv/bin/python benchmarks/compare.py [--sionna PYTHON] [--rounds N]

It needs g++ and libitpp-dev. Sionna runs from a venv of its own (`pip install torch==2.13.0 sionna-no-rt`), once.
gr-ieee802-11 takes part where `ieee802_11` can be imported.
"""

import argparse
import statistics
import tempfile
from collections import defaultdict
from functools import partialmethod
from unittest import mock

from peers.external import itpp, sionna
from peers.gr_trellis import GrTrellis
from recorded import command_rate

from rlchest import load_link
from rlchest.coding.turbo import TurboCode
from rlchest.runtime.jit import instruction_set
from rlchest.simulation.workloads import detection, reception, turbo_decoding
from wifi import HAS_PEER, print_speed

SNR_DB = -2
WIFI_PACKETS = 200


def without_early_stop(work):
    """The same work with all of the turbo decoder's iterations, as the peers do it."""
    decode = partialmethod(TurboCode.decode, early_stop=False)

    def run():
        with mock.patch.object(TurboCode, "decode", decode):
            return work.run()

    return work._replace(run=run)


def rows():
    """(title, the peers' method, our workloads by name). The peers get the inputs of the first."""
    work = turbo_decoding()
    early = work._replace(run=lambda: work.inputs["code"].decode(work.inputs["llr"]).bits)
    yield "turbo, K = 512, 6 iterations (Mbit/s)", "turbo", {"ours, no early stop": work, "ours": early}
    for name, frames in (("mimo-2x4", 32), ("mimo-4x4", 32)):
        works = {"ours": detection(load_link(name), frames, SNR_DB)}
        yield f"exact APP with LLRs, {name} (M vectors/s)", "detector", works
    works = {f"ours, {name}": reception(load_link(estimator=name), 128, SNR_DB) for name in ("lmmse", "rl", "rl-em")}
    works = {"ours, lmmse, no early stop": without_early_stop(works["ours, lmmse"])} | works
    yield f"mimo-2x4 receiver at {SNR_DB} dB (M slots/s)", "receiver", works


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sionna", metavar="PYTHON", help="an interpreter that has Sionna")
    parser.add_argument("--rounds", type=int, default=5, help="the median of this many is reported")
    args = parser.parse_args()
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    print(f"instruction set: {instruction_set()}")
    with tempfile.TemporaryDirectory() as folder:
        peers = {"IT++": itpp(folder), "GNU Radio": GrTrellis()}
        once = {"Sionna": sionna(args.sionna, folder)} if args.sionna else {}
        for title, method, works in rows():
            rates, errors, shared = defaultdict(list), {}, next(iter(works.values()))
            for turn in range(args.rounds):
                for name, peer in (peers if turn else peers | once).items():
                    if hasattr(peer, method):
                        seconds, bits = getattr(peer, method)(**shared.inputs)
                        rates[name].append(shared.amount / seconds)
                        errors[name] = shared.error_rates(bits)
                for name, work in works.items():
                    rates[name].append(work.rate())
                    errors[name] = work.error_rates(work.run())
                if method == "receiver":
                    rate, failed = command_rate(folder, SNR_DB)
                    rates["ours, rx from IQ"].append(rate)
                    errors["ours, rx from IQ"] = float("nan"), failed
            print(f"\n{title}\n{'':28}{'rate':>9}{'x IT++':>9}{'BER':>10}{'BLER':>8}")
            for name, measured in rates.items():
                rate, ratio = (
                    statistics.median(measured),
                    statistics.median(measured) / statistics.median(rates["IT++"]),
                )
                bler = "" if method == "detector" else f"{errors[name][1]:8.3f}"
                print(f"{name:28}{rate / 1e6:9.3g}{ratio:9.3g}{errors[name][0]:10.2e}{bler}", flush=True)
    if HAS_PEER:
        print_speed(WIFI_PACKETS, args.rounds)
    else:
        print("\ngr-ieee802-11 is not installed, and is left out")


if __name__ == "__main__":
    main()
