"""Small runs that call every kernel of a part of the product, so that it is compiled and cached."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rlchest.grid.estimators.table import GRID_ESTIMATORS
from rlchest.grid.layout import Grid
from rlchest.grid.receive import receive_grid
from rlchest.links.catalogue import load_link
from rlchest.simulation.channels.radio import Impairments, RadioChannel
from rlchest.transfer.bursts import demodulate, modulate, warm_up
from rlchest.transfer.framing import Frame
from rlchest.wifi import stream
from rlchest.wifi.receiver import ESTIMATORS


def _estimators(preset: str, **changes: object) -> None:
    link = load_link(preset, **changes)
    noise = np.random.default_rng(0).standard_normal((1, link.slots, link.rx_antennas))
    for estimator in link.estimators:
        link.replace(estimator=estimator).receive(noise)


def _bursts(preset: str, *fadings: str) -> None:
    link = load_link(preset)
    sent = modulate(link, [Frame(b"")])
    received = [RadioChannel(link, Impairments(fading=fading, clock_ppm=10)).push(sent) for fading in fadings]
    demodulate(link, np.hstack(received))
    warm_up(link, 2 * link.sample_rate)


def _wifi(*estimators: str) -> None:
    for estimator in estimators:
        stream.warm_up(estimator)


def _grids(*detectors: str) -> None:
    rng, pilots = np.random.default_rng(0), np.zeros((8, 24, 2), complex)
    pilots[0, :, 0] = pilots[1, :, 1] = 1
    grid, received = Grid(pilots, ~pilots.any(axis=2)), rng.standard_normal((1, 8, 24, 2))
    for detector in detectors:
        for estimator in GRID_ESTIMATORS:
            for decoder in (None, np.copy):
                receive_grid(received, grid, "qpsk", estimator, decoder, detector=detector, phase_tracking="common")


PARTS: dict[str, list[Callable[[], None]]] = {
    "flat": [
        partial(_estimators, "mimo-4x4"),
        partial(_bursts, "mimo-2x4", "gauss-markov:0.01", "jakes:0.0001"),
        partial(_estimators, "mimo-4x4", detector="ep"),
        partial(_estimators, "massive-64x64"),
    ],
    "wifi": [partial(_wifi, "em"), partial(_wifi, *ESTIMATORS)],
    "stbc": [partial(_estimators, "alamouti-2x1"), partial(_bursts, "alamouti-2x1", "jakes:0.001")],
    "ofdm": [partial(_bursts, "ofdm-2x2", "eva:70"), partial(_bursts, "mu-ofdm-4", "eva:70")],
    "grid": [partial(_grids, "map", "max-log"), partial(_grids, "mmse-pic", "mmse-sic", "ep")],
}


def run_task(task: tuple[str, int]) -> None:
    part, place = task
    PARTS[part][place]()
