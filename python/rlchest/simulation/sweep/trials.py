"""A sweep's unit of work: one receiver decodes one chunk of random frames at one SNR, and is scored."""

import hashlib
import pickle
import secrets
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rlchest.arrays import Complex, Index, Real
from rlchest.errors import InputError
from rlchest.estimation.own import OwnEstimator, name_of
from rlchest.links.catalogue import load_link
from rlchest.links.link import Link
from rlchest.runtime.pickling import code_digest, pickled
from rlchest.simulation.channels.pulses import Pulses
from rlchest.simulation.draws import Draw, draw

_LANES = 32  # frames that fill the decoder's vectors
_CHUNK_WORK = 1 << 22  # gives the mimo links full lanes, and the massive ones a frame at a time


@dataclass(frozen=True)
class OwnCode:
    """Only the digest identifies it, and only the digest goes into a journal."""

    digest: str
    estimator: OwnEstimator | None = field(default=None, compare=False)
    pickle: bytes = field(default=b"", compare=False, repr=False)  # for workers

    @classmethod
    def of(cls, estimator: OwnEstimator, *, for_workers: bool) -> "OwnCode":
        try:
            code = pickled(estimator)
        except Exception as error:
            if for_workers:
                cause = f"the estimator {name_of(estimator)} cannot be sent to a worker ({error})"
                raise InputError(f"{cause}; make that object inside it, or use one worker") from None
            return cls(secrets.token_hex(16), estimator)  # its edits cannot be seen, so no journal may match it
        return cls(code_digest(estimator, code), estimator, code)


@lru_cache(maxsize=16)
def unpickled(digest: str, code: bytes) -> OwnCode:
    """In a worker: what the sweep has sent it."""
    return OwnCode(digest, pickle.loads(code))


class Trial(NamedTuple):
    """Everything on which the scores depend."""

    link: Link
    fading: str | None
    fingerprint: str  # of the fading's file, if it has one
    seed: int
    snr_db: float
    chunk: int
    chunk_frames: int  # drawn
    frames: int  # received: the first of those drawn
    own: OwnCode | None = None  # runs in place of the link's estimator
    pulses: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """For the journal. It holds no code."""
        fields = self._asdict() | {"link": self.link.to_dict(), "own": self.own and self.own.digest}
        return {name: value for name, value in fields.items() if name not in ("own", "pulses") or value}

    def packed(self) -> dict[str, Any]:
        """For a worker's `score_packed`."""
        return {"trial": self.to_dict(), "code": self.own and self.own.pickle}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Trial":
        own = OwnCode(str(fields["own"])) if "own" in fields else None
        return cls(**fields)._replace(link=_link(tuple(fields["link"].items())), own=own)


@lru_cache(maxsize=64)
def _link(fields: tuple[tuple[str, Any], ...]) -> Link:
    return load_link(dict(fields))


class Scores(NamedTuple):
    """One value a frame, except for the last, which has one for each time in a frame."""

    block_errors: Index
    bit_errors: Index
    selected: Real
    channel_error: Real  # squared norm of the final estimate's error, as a mean over the frame's matrices
    channel_power: Real  # the same of the true channel
    first_error: Real  # the same of the estimate that each time was first detected with, summed over the frames


def chunk_frames(link: Link) -> int:
    """How many frames are drawn together. It decides the draws, so it depends on the link's size alone."""
    work = link.slots * link.rx_antennas * link.tx_antennas**2
    return min(1 << max((_CHUNK_WORK // work).bit_length() - 1, 0), _LANES)


def fingerprint(fading: str | None) -> str:
    """Tells one file of measured channels from another of the same name."""
    if not fading or not fading.lower().endswith(".npy"):
        return ""
    try:
        return hashlib.sha256(Path(fading).read_bytes()).hexdigest()[:16]
    except OSError as error:
        raise InputError(f"{fading}: {error.strerror}; give a file of channels that every worker can read") from None


def drawn_for(trial: Trial) -> Draw:
    """The trial's frames. They do not depend on its SNR, its estimator or how many of them it receives."""
    link = trial.link.replace(estimator="perfect")
    whole = _chunk(link, trial.fading, trial.fingerprint, trial.seed, trial.chunk, trial.chunk_frames, trial.pulses)
    return Draw(*(part[: trial.frames] for part in whole))


@lru_cache(maxsize=2)
def _chunk(
    link: Link, fading: str | None, expected: str, seed: int, chunk: int, frames: int, pulses: str | None
) -> Draw:
    if fingerprint(fading) != expected:
        raise InputError(f"{fading} is not the file that the sweep began with; give every worker the same one")
    return draw(link, frames, np.random.default_rng([seed, chunk]), fading, Pulses.parse(pulses))


def score(trial: Trial) -> Scores:
    drawn, noise_var = drawn_for(trial), trial.link.noise_var(trial.snr_db)
    link = trial.link.replace(estimator=trial.own.estimator) if trial.own else trial.link
    reception = link.receive(drawn.received(noise_var), drawn.truth(noise_var))
    wrong = np.count_nonzero(reception.bits != drawn.messages, axis=2)
    first_error = _squared_norm(reception.first_channel - drawn.reference).sum(axis=0)  # for each time in a frame
    return Scores(
        block_errors=np.count_nonzero(wrong, axis=1),
        bit_errors=wrong.sum(axis=1),
        selected=np.asarray(reception.selected, float),
        channel_error=_squared_norm(reception.channel - drawn.reference).mean(axis=1),
        channel_power=_squared_norm(drawn.reference).mean(axis=1),
        first_error=np.array([part.mean() for part in np.array_split(first_error, trial.link.blocks)]),
    )


def score_packed(packed: dict[str, Any]) -> Scores:
    trial = Trial.from_dict(packed["trial"])
    return score(trial._replace(own=trial.own and unpickled(trial.own.digest, packed["code"])))


def joined(chunks: list[Scores]) -> Scores:
    *by_frame, first_error = zip(*chunks, strict=True)
    return Scores._make([*map(np.concatenate, by_frame), np.sum(first_error, axis=0)])


def _squared_norm(matrices: Complex) -> Real:
    return np.sum(abs(matrices) ** 2, axis=(-2, -1), dtype=float)
