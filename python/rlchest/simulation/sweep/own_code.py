"""An estimator of the user's own, as a sweep's trials carry it."""

import pickle
import secrets
from dataclasses import dataclass, field
from functools import lru_cache

from rlchest.errors import InputError
from rlchest.estimation.own import OwnEstimator, name_of
from rlchest.runtime.pickling import code_digest, pickled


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
