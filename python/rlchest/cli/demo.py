"""``gr-rlchest demo``"""

import argparse
import io
import tempfile
import time
from pathlib import Path

import numpy as np

from rlchest.cli.session.console import reserve_standard_output
from rlchest.cli.session.source import play
from rlchest.errors import printable
from rlchest.flowgraphs.signals import deferred_interrupt
from rlchest.links.catalogue import load_link
from rlchest.links.link import Link
from rlchest.recordings import open_recording
from rlchest.simulation.channels.radio import Impairments
from rlchest.simulation.demo_picture import Outcome, demo_image, draw_outcomes
from rlchest.transfer.assembly import FileAssembler
from rlchest.transfer.bursts import Report
from rlchest.transfer.parallel import receiving

_ESTIMATORS = ("lmmse", "hard", "rl", "rl-subblock", "rl-em")
_PICTURED = ("lmmse", "rl", "rl-em")
_CHANNEL = Impairments(
    snr=0, fading="jakes:3e-5", cfo=21e3, clock_ppm=30, phase_noise=2, dc=-3, iq_gain=0.3, delay=777.3
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="demo", metavar="DIR", help="for the picture (default: demo)")


def run(args: argparse.Namespace) -> int:
    reserve_standard_output()
    from rlchest.flowgraphs.files import impair_recording, send_file

    folder, link, image = Path(args.output), load_link(), demo_image()
    folder.mkdir(parents=True, exist_ok=True)
    print(
        f"Sending a {image.size}-byte picture over {link.name} at Eb/N0 = {_CHANNEL.snr:g} dB, through Jakes fading\n"
        f"with a {_CHANNEL.cfo / 1e3:g} kHz carrier offset, a {_CHANNEL.clock_ppm:g} ppm clock offset, phase noise, DC "
        "and IQ imbalance.\nEvery estimator decodes the same recording.\n\n"
        f"{'estimator':13}{'frames':>11}{'blocks lost':>13}{'bytes right':>13}{'seconds':>9}",
        flush=True,
    )
    outcomes = []
    with tempfile.TemporaryDirectory() as scratch:
        sent, received = Path(scratch, "sent"), Path(scratch, "heard")
        send_file(io.BytesIO(image.tobytes()), link, sent, transfer=0)
        with open_recording([sent]) as recording:
            impair_recording(recording, link, _CHANNEL, received)
        for name in _ESTIMATORS:
            outcomes.append(_receive(received, link.replace(estimator=name), image))
    draw_outcomes(folder / "demo.png", image, [each for each in outcomes if each.estimator in _PICTURED])
    print(f"\nThe picture is {printable(folder / 'demo.png')}")
    return 0 if outcomes[-1].arrived.all() else 1


def _receive(path: Path, link: Link, image: np.ndarray) -> Outcome:
    file, verdicts, start = io.BytesIO(), [], time.perf_counter()
    assembler = FileAssembler(link, file)

    def take(report: Report) -> None:
        assembler.add(report)
        verdicts.append(report.crc_ok)

    with open_recording([path]) as recording, deferred_interrupt() as stop, receiving(link, None, take) as push:
        play(recording, push, stop, link.estimator)
    account, seconds = assembler.finish(), time.perf_counter() - start
    arrived = np.frombuffer(file.getvalue().ljust(image.size, b"\0"), np.uint8) == image.ravel()
    for first, end in account["missing"]:
        arrived[first:end] = False
    frames = f"{account['frames']} of {account['frames'] + account['frames_lost']}"
    print(
        f"{link.estimator:13}{frames:>11}{account['blocks_failed']:13}{arrived.mean():13.1%}{seconds:9.1f}", flush=True
    )
    return Outcome(link.estimator, arrived.reshape(image.shape), 1 - np.mean(verdicts, axis=0))
