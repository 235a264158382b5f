"""Pilot-aided estimation for space-time codes. The links are ``alamouti-2x1`` and ``stbc-4x1``, uncoded."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rlchest.arrays import Real
from rlchest.links.stbc.layout import widest_spacing
from rlchest.links.stbc.link import StbcLink
from rlchest.simulation.papers import Claim, Lab, gain_claim
from rlchest.simulation.sweep.plots import Curve, Panel, against_snr
from rlchest.simulation.sweep.results import Results

TITLE = (
    'Ben Slimane, Jarboui, Ben Mabrouk and Bouallègue, "Pilot Assisted Channel Estimation in MIMO-STBC Systems Over '
    'Time-Varying Fading Channels"'
)

_ESTIMATORS = ("psam-fft", "psam-wiener", "em", "perfect")
# With fewer antennas, errors come from rarer and deeper fades, and take more frames to count.
_LINKS = {
    StbcLink(name="alamouti-2x1"): ("8:28:2", 6400),
    StbcLink(name="stbc-4x1", tx_antennas=4): ("4:20:2", 2048),
}
_TARGET = 1e-3
_CLAIMED_DB = 2.0
_DOPPLERS = (0.0005, 0.001, 0.002, 0.003, 0.005, 0.007, 0.01, 0.014)
_DOPPLER_SNR_DB = 24


def reproduce(lab: Lab) -> Iterator[Claim]:
    yield from _by_snr(lab)
    yield from _by_doppler(lab)


def diversity_ber(link: StbcLink, snr_db: Real) -> Real:
    """The exact BER of uncoded PSK with a known channel: maximum-ratio combining of ``tx * rx`` Rayleigh branches.

    The probability that the phase error exceeds ``psi`` on one side is
    ``integral((1 + branch_snr sin(psi)^2 / sin(a)^2)^-branches, a = 0 .. pi - psi) / (2 pi)``.
    """
    constellation, size = link.constellation, len(link.constellation.points)
    branch_snr = link.layout.code.repeats / link.noise_var(0) * 10 ** (np.asarray(snr_db)[..., None, None] / 10)
    borders = np.pi * np.arange(1, size, 2)[:, None] / size
    angles = (np.pi - borders) * (np.arange(512) + 0.5) / 512
    integrand = (1 + branch_snr * (np.sin(borders) / np.sin(angles)) ** 2) ** -(link.tx_antennas * link.rx_antennas)
    beyond = np.mean(integrand * (np.pi - borders), axis=-1) / (2 * np.pi)
    labels = constellation.labels[np.argsort(np.angle(constellation.points))]
    wrong_bits = [np.mean(labels != np.roll(labels, step, axis=0)) for step in range(size // 2 + 1)]
    return 2 * beyond @ np.diff(wrong_bits)


def _by_snr(lab: Lab) -> Iterator[Claim]:
    panels = []
    for link, (snrs, frames) in _LINKS.items():
        results = lab.sweep(link.name, link.name, _ESTIMATORS, snrs, frames=frames, target=f"ber={_TARGET}")
        panel = against_snr(results, "ber")
        fine = np.linspace(panel.curves[0].x[0], panel.curves[0].x[-1], 200)
        exact = Curve("closed form", fine.tolist(), diversity_ber(link, fine).tolist())
        panels.append(panel._replace(curves=[*panel.curves[:-1], exact, panel.curves[-1]]))

        yield _closed_form_claim(link, results, exact)
        overhead = 10 * math.log10(link.layout.spacing / (link.layout.spacing - link.tx_antennas))  # eq. 4
        for name in _ESTIMATORS[:-1]:
            text = f"`{link.name}`: `{name}` is within {_CLAIMED_DB:g} dB of `perfect` (Fig. 2)"
            claim = gain_claim(text, results, "perfect", name)
            gap = results.threshold("perfect").gain_db[name]
            holds = None if gap is None else gap + overhead <= _CLAIMED_DB
            yield Claim(text, f"{claim.measured}, plus {overhead:.2f} dB for the pilots", holds)
    lab.plot("snr", *panels)


def _closed_form_claim(link: StbcLink, results: Results, exact: Curve) -> Claim:
    """Holds if the closed form lies in the confidence interval."""
    expected = float(np.interp(-math.log(_TARGET), -np.log(exact.y), exact.x))
    text = f"Not in the paper: on `{link.name}`, `perfect` needs the closed form's {expected:.2f} dB"
    threshold = results.threshold("perfect")
    if threshold.snr_db_ci is None:
        return Claim(text, "the curve does not cross the target")
    low, high = threshold.snr_db_ci
    return Claim(text, f"{threshold.snr_db:.2f} dB ({low:.2f} to {high:.2f})", low <= expected <= high)


def _by_doppler(lab: Lab) -> Iterator[Claim]:
    """The pilots stay 32 symbols apart, so each link is swept up to its own Nyquist limit."""
    panels = []
    for link in _LINKS:
        dopplers = [each for each in _DOPPLERS if link.layout.spacing <= widest_spacing(each, link.layout.code)]
        dopplers = lab.size(dopplers, [dopplers[0], dopplers[-1]])
        sweeps = [
            lab.sweep(
                f"{link.name}-{each}", link.name, _ESTIMATORS, _DOPPLER_SNR_DB, frames=2048, fading=f"jakes:{each}"
            )
            for each in dopplers
        ]
        curves = []
        for name in _ESTIMATORS:
            points: list[Any] = [results.curve(name)[0] for results in sweeps]
            curves.append(Curve(name, dopplers, [point.ber for point in points], [point.ber_ci for point in points]))
        title, x_label = f"{link.name} at {_DOPPLER_SNR_DB} dB", "Doppler rate (cycles a slot)"
        ticks = [each for each in dopplers if each not in (0.003, 0.007, 0.014)]  # their labels would collide
        panels.append(Panel(title, x_label, "bit error rate", curves, log=True, x_ticks=ticks, log_x=True))

        slow, fast = (results.curve("psam-fft")[0] for results in (sweeps[0], sweeps[-1]))
        yield Claim(
            f"`{link.name}`: the BER of `psam-fft` at {_DOPPLER_SNR_DB} dB rises with the Doppler rate (Fig. 3)",
            f"{slow.ber:.1e} at {dopplers[0]}, {fast.ber:.1e} at {dopplers[-1]}",
            fast.ber_ci[0] > slow.ber_ci[1],
        )
    lab.plot("doppler", *panels)
