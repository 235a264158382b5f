"""Flat fading: how channel matrices of unit mean power are drawn, and how they change."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError, unknown
from rlchest.runtime.jit import kernel

Shape = tuple[int, ...]  # (..., rx, tx)
Process = Callable[[Real], Complex]  # rising times in slots -> (times, ..., rx, tx)
SINUSOIDS = 32  # in each entry of a Jakes channel; enough for Rayleigh statistics
_JAKES_STEP = 0.005  # Doppler cycles between evaluations of their sum; linear interpolation errs by -80 dB


def complex_normal(rng: np.random.Generator, shape: Shape) -> Complex:
    """Draws of CN(0, 1)."""
    draws = rng.standard_normal((*shape, 2), np.float32)
    draws *= np.float32(0.5**0.5)
    return draws.view(np.complex64)[..., 0]


@dataclass(frozen=True, eq=False)
class Fading:
    """Get one from `parse_fading`."""

    kind: str
    value: float = 0.0
    measured: Complex | None = None  # (draws, rx, tx)

    @property
    def changes(self) -> bool:
        """Whether the channel moves within a frame."""
        return self.kind in _VARYING

    def receive_antennas(self, wanted: int) -> int:
        """Measured matrices may have fewer than a link wants."""
        return wanted if self.measured is None else min(wanted, self.measured.shape[1])

    def start(self, rng: np.random.Generator, shape: Shape) -> Process:
        """Independent channels of this shape, as a function of time."""
        if self.changes:
            return _VARYING[self.kind](rng, shape, self.value)
        matrices = self._pick(rng, shape) if self.measured is not None else _STATIC[self.kind](rng, shape, self.value)
        return lambda times: np.broadcast_to(matrices.astype(np.complex64), (len(times), *shape))

    def draw(self, rng: np.random.Generator, frames: int, slots: int, rx: int, tx: int) -> Complex:
        """Shape: (frames, slots, rx, tx), with one slot if the channel is constant within a frame."""
        return self.start(rng, (frames, rx, tx))(np.arange(slots if self.changes else 1.0)).swapaxes(0, 1)

    def _pick(self, rng: np.random.Generator, shape: Shape) -> Complex:
        assert self.measured is not None
        (draws, has_rx, has_tx), (rx, tx) = self.measured.shape, shape[-2:]
        if rx > has_rx or tx > has_tx:
            raise InputError(
                f"the measured channels have {has_tx} transmit and {has_rx} receive antennas, and the link "
                f"{tx} and {rx}; use --set tx_antennas={min(tx, has_tx)} --set rx_antennas={min(rx, has_rx)}"
            )
        return self.measured[rng.integers(draws, size=shape[:-2]), :rx, :tx]


def _rayleigh(rng: np.random.Generator, shape: Shape, _: float) -> Complex:
    return complex_normal(rng, shape)


def _normalised_rayleigh(rng: np.random.Generator, shape: Shape, _: float) -> Complex:
    matrices = complex_normal(rng, shape)
    return matrices / np.sqrt(np.mean(abs(matrices) ** 2, axis=(-2, -1), keepdims=True))


def _cables(_: np.random.Generator, shape: Shape, __: float) -> Complex:
    """Antenna ``n`` is wired to antenna ``n``, wrapping round on the side that has fewer."""
    rx, tx = np.indices(shape[-2:]) % min(shape[-2:])
    return np.broadcast_to((rx == tx) * math.sqrt(min(shape[-2:])), shape)


def _rician(rng: np.random.Generator, shape: Shape, k_factor: float) -> Complex:
    """The direct path joins two half-wavelength arrays at random angles."""
    arrival, departure, phase = rng.uniform(-np.pi, np.pi, (3, *shape[:-2], 1, 1))
    rx, tx = np.indices(shape[-2:])
    direct = np.exp(1j * (phase + np.pi * (rx * np.sin(arrival) + tx * np.sin(departure))))
    return (math.sqrt(k_factor) * direct + complex_normal(rng, shape)) / math.sqrt(k_factor + 1)


def _correlated(rng: np.random.Generator, shape: Shape, rho: float) -> Complex:
    """Antennas ``n`` apart have correlation ``rho ** n``, at both ends."""
    rx, tx = (np.linalg.cholesky(rho ** abs(np.subtract(*np.indices((size, size))))) for size in shape[-2:])
    return rx @ complex_normal(rng, shape) @ tx.T


def _path_loss(rng: np.random.Generator, shape: Shape, spread_db: float) -> Complex:
    """Rayleigh, with the transmitters' mean powers falling in equal steps of dB from the first to the last."""
    power = 10 ** (-np.linspace(0, spread_db, shape[-1]) / 10)
    return complex_normal(rng, shape) * np.sqrt(power / power.mean())


def _gauss_markov(rng: np.random.Generator, shape: Shape, eps: float) -> Process:
    """``H[n] = sqrt(1 - eps^2) H[n - 1] + eps E[n]``."""
    state, now = complex_normal(rng, (math.prod(shape),)), 0.0

    def at(times: Real) -> Complex:
        nonlocal now
        kept = (1 - eps**2) ** (np.diff(times, prepend=now) / 2)
        channel, now = complex_normal(rng, (len(times), state.size)), times[-1]
        _autoregress(state, kept, channel)
        return channel.reshape(len(times), *shape)

    return at


@kernel
def _autoregress(state: Complex, kept: Real, channel: Complex) -> None:
    """Turn the innovations in ``channel`` into the process that goes on from ``state``."""
    for n in range(len(kept)):
        old, new = np.float32(kept[n]), np.float32(np.sqrt(1 - kept[n] ** 2))
        for entry in range(len(state)):
            state[entry] = channel[n, entry] = old * state[entry] + new * channel[n, entry]


def _jakes(rng: np.random.Generator, shape: Shape, doppler: float) -> Process:
    """A sum of sinusoids from uniform angles of arrival, so that the autocorrelation is ``J0(2 pi doppler lag)``."""
    size = (math.prod(shape), SINUSOIDS)
    shifts = doppler * np.cos(np.pi * (np.arange(SINUSOIDS) + rng.random(size)) / SINUSOIDS)
    phases, spacing = rng.random(size), _JAKES_STEP / max(doppler, 1e-12)
    return lambda times: sum_rays(shifts, phases, spacing, np.asarray(times, float)).reshape(len(times), *shape)


@kernel
def sum_rays(shifts: Real, phases: Real, spacing: float, times: Real) -> Complex:
    channel = np.empty((len(times), len(shifts)), np.complex64)
    rays, phasors = np.empty(SINUSOIDS, np.complex128), np.empty(SINUSOIDS, np.complex128)
    for entry in range(len(shifts)):
        knot, before, after = math.floor(times[0] / spacing) - 2, 0j, 0j
        for ray in range(SINUSOIDS):
            phasors[ray] = np.exp(2j * np.pi * shifts[entry, ray] * spacing)
            rays[ray] = np.exp(2j * np.pi * (shifts[entry, ray] * spacing * (knot + 2) + phases[entry, ray]))
        for n, time in enumerate(times):
            while knot + 1 <= time / spacing:
                knot, before, after = knot + 1, after, 0j
                for ray in range(SINUSOIDS):
                    after += rays[ray]
                    rays[ray] *= phasors[ray]
            channel[n, entry] = (before + (after - before) * (time / spacing - knot)) * SINUSOIDS**-0.5
    return channel


_STATIC = {
    "block": _rayleigh,
    "static": _normalised_rayleigh,
    "none": _cables,
    "rician": _rician,
    "correlated": _correlated,
    "path-loss": _path_loss,
}
_VARYING = {"gauss-markov": _gauss_markov, "jakes": _jakes}
_PARAMETERS = {
    "rician": ("K", 1e6),
    "correlated": ("RHO", 0.999),
    "path-loss": ("DB", 60),
    "gauss-markov": ("EPS", 1),
    "jakes": ("FDTS", 0.5),
}
FADING_FORMS = ", ".join(
    [f"{kind}:{_PARAMETERS[kind][0]}" if kind in _PARAMETERS else kind for kind in (*_STATIC, *_VARYING)] + ["FILE.npy"]
)


def parse_fading(text: str | Path) -> Fading:
    """One of `FADING_FORMS`. The file holds measured matrices, shaped (..., rx, tx)."""
    if str(text).lower().endswith(".npy"):
        return Fading("measured", measured=_load_measured(Path(text)))
    kind, colon, given = (part.strip() for part in str(text).lower().partition(":"))
    if kind not in _STATIC and kind not in _VARYING:
        raise unknown("fading", kind, FADING_FORMS.split(", "))
    if kind not in _PARAMETERS:
        if colon:
            raise InputError(f"{kind} fading takes no number; write just {kind}")
        return Fading(kind)
    name, most = _PARAMETERS[kind]
    try:
        value = float(given)
    except ValueError:
        value = math.nan
    if not 0 <= value <= most:
        raise InputError(f"cannot use fading {str(text)!r}; write {kind}:{name}, with {name} from 0 to {most:g}")
    return Fading(kind, value)


def _load_measured(path: Path) -> Complex:
    cure = "give complex matrices shaped (..., rx, tx), saved by numpy.save"
    try:
        matrices = np.asarray(np.load(path, mmap_mode="r"))
    except (ValueError, EOFError):
        raise InputError(f"{path} is not a NumPy array; {cure}") from None
    if matrices.ndim < 2 or matrices.dtype.kind not in "fci" or not matrices.any() or not np.isfinite(matrices).all():
        raise InputError(f"{path} holds no usable channel ({matrices.dtype}, shaped {matrices.shape}); {cure}")
    matrices = matrices.reshape(-1, *matrices.shape[-2:]).astype(complex)
    return matrices / np.sqrt(np.mean(abs(matrices) ** 2))
