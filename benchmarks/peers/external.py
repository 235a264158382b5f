"""Peers that run in a process of their own, and exchange arrays through a folder."""

import subprocess
from pathlib import Path

import numpy as np

from peers import lte_llr, lte_places

HERE = Path(__file__).parent


class External:
    def __init__(self, command, folder):
        self._command, self._folder = command, Path(folder)

    def turbo(self, code, llr):
        return self._run("turbo", [code.size, code.iterations], llr=lte_llr(code, llr))

    def detector(self, received, channel, noise_var):
        _, rx, tx = channel.shape
        return self._run("detector", [tx, rx, received.shape[1], noise_var], received=received, channel=channel)

    def receiver(self, link, received, noise_var):
        code = link.block_code
        sizes = [link.tx_antennas, link.rx_antennas, link.blocks, link.block_slots, code.size, code.iterations]
        return self._run(
            "receiver", [*sizes, noise_var], received=received, pilots=link.pilots, places=lte_places(code)
        )

    def _run(self, work, parameters, **arrays):
        for name, array in {"parameters": np.array(parameters, float), **arrays}.items():
            array.tofile(self._folder / name)
        seconds = subprocess.run([*self._command, work, self._folder], check=True, stdout=subprocess.PIPE).stdout
        return float(seconds), np.fromfile(self._folder / "bits", np.uint8)


def itpp(folder):
    """Needs a C++ compiler and Debian's libitpp-dev."""
    program = Path(folder) / "itpp"
    try:
        subprocess.run(["g++", "-O3", "-march=native", HERE / "itpp.cpp", "-o", program, "-litpp"], check=True)
    except (OSError, subprocess.CalledProcessError):
        raise SystemExit("cannot build the IT++ peer; install g++ and libitpp-dev") from None
    return External([program], folder)


def sionna(python, folder):
    return External([python, HERE / "sionna_peer.py"], folder)
