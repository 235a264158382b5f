"""The process pool, for decoding, sweeps and compiling.

Kernels release the GIL, but a fifth of a receiver's time is Python between them, so threads leave cores idle.
`multiprocessing` would run the caller's script again in each worker, or fork a process that has threads, and its
workers outlive a parent that is killed.
"""

import gc
import mmap
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import IO, Any, Generic, TypeVar

import numpy as np

from rlchest.errors import InputError
from rlchest.runtime import QUIET_COMPILE
from rlchest.runtime.allocator import keep_freed_memory
from rlchest.runtime.pickling import pickled

Job = TypeVar("Job")
Result = TypeVar("Result")
_MIN_SHARED_BYTES = 1 << 12  # a smaller array goes through the pipe
_ALIGNMENT = 64


class WorkerLost(InputError):
    """A worker has died, or its pool has been closed."""


class ProcessPool(Generic[Job, Result]):
    """Runs ``work(job)`` on ``size`` processes. Use it in a ``with``; leaving that, or dying, ends them.

    Without ``prepare``, each worker is a fresh interpreter that starts when it is first needed.

    With it, all are ready on entry. If this process has only one thread, ``prepare`` runs here and the workers are
    forked, and share what it has loaded. Importing GNU Radio starts threads, so enter the pool before that.
    Otherwise each fresh interpreter runs ``prepare`` itself.

    On Linux, up to ``shared_bytes`` of a job's arrays go through shared memory, where they last until ``work`` returns.

    ``cure`` ends the error for a worker that has died.
    """

    def __init__(
        self,
        work: Callable[[Job], Result],
        size: int,
        *,
        prepare: Callable[[], None] | None = None,
        shared_bytes: int = 0,
        cure: str = "use fewer workers",
    ) -> None:
        self._work, self._size, self._prepare, self._shared_bytes, self._cure = work, size, prepare, shared_bytes, cure
        self._workers: list[_Worker] = []
        # None is a place for a worker that has yet to start. Those that run lie on top, and are used first.
        self._idle: queue.LifoQueue[_Worker | None] = queue.LifoQueue()
        for _ in range(0 if prepare else size):
            self._idle.put(None)
        self._starting, self._closed = threading.Lock(), False
        self._threads = ThreadPoolExecutor(size)  # it starts none before the first `submit`

    def __enter__(self) -> "ProcessPool[Job, Result]":
        try:
            if self._prepare:
                self._start_all(self._prepare)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.close()

    def kill(self) -> None:
        """From any thread. Whoever waits for a worker, in a call or on entry, gets `WorkerLost`."""
        with self._starting:
            self._closed = True
        for worker in self._workers:
            worker.kill()

    def call(self, job: Job, on_sent: Callable[[], object] = lambda: None) -> Result:
        """Wait for a free worker and its result. Threads may call at once. ``on_sent`` may free the job's memory."""
        worker = self._idle.get() or self._add_worker()
        try:
            worker.send(job)
            on_sent()
            answer = worker.receive(self._cure)
        except BaseException:  # its answer to this job must not reach the next caller
            worker.kill()
            self._idle.put(None)
            raise
        self._idle.put(worker)
        result: Result = _unpacked(answer)
        return result

    def submit(self, job: Job) -> "Future[Result]":
        return self._threads.submit(self.call, job)

    def _add_worker(self) -> "_Worker":
        try:
            worker = self._start(forked=False)
            if self._prepare:
                _unpacked(worker.receive(self._cure))
        except BaseException:
            self._idle.put(None)
            raise
        return worker

    def _start(self, forked: bool) -> "_Worker":
        with self._starting:
            if self._closed:
                raise WorkerLost("the process pool is closed")
            if forked:
                self._workers.append(_Forked(self._work, self._shared_bytes))
            else:
                quiet = bool(self._workers)  # only the first prints the notice about compiling
                self._workers.append(_Spawned(pickled((self._work, self._prepare)), self._shared_bytes, quiet))
            return self._workers[-1]

    def _start_all(self, prepare: Callable[[], None]) -> None:
        if _may_fork():
            prepare()
        forking = _may_fork()  # ``prepare`` may have started a thread
        for worker in [self._start(forking) for _ in range(self._size)]:
            if not forking:
                _unpacked(worker.receive(self._cure))
            self._idle.put(worker)


def _unpacked(answer: tuple[Any, BaseException | None, str]) -> Any:
    result, error, trace = answer
    if error is not None:
        raise error from RuntimeError(f"in a worker process:\n{trace}")
    return result


def _may_fork() -> bool:
    """Threads of C libraries count too: a lock that one holds would stay locked in the child."""
    try:
        return sys.platform == "linux" and len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


class _Worker:
    """The parent's end of one process."""

    def __init__(self, jobs: IO[bytes], answers: IO[bytes], shared: mmap.mmap | None = None) -> None:
        self._jobs, self._answers, self._shared = jobs, answers, shared
        self._in_use = threading.Lock()  # another thread may close the pool

    def send(self, job: object) -> None:
        with self._in_use, suppress(BrokenPipeError):  # `receive` reports it
            if not self._jobs.closed:
                _JobPickler(self._jobs, self._shared).dump(job)
                self._jobs.flush()

    def receive(self, cure: str) -> Any:
        try:
            return pickle.load(self._answers)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            raise WorkerLost(f"a worker ended with status {self.wait()}, perhaps out of memory; {cure}") from None

    def kill(self) -> None:
        raise NotImplementedError

    def wait(self) -> int | None:
        raise NotImplementedError

    def close(self) -> None:
        self.wait()
        for pipe in (self._jobs, self._answers):
            with self._in_use, suppress(BrokenPipeError):
                pipe.close()


class _Spawned(_Worker):
    """A fresh interpreter. It has a process group of its own, so that Ctrl-C reaches only the parent."""

    def __init__(self, setup: bytes, shared_bytes: int, quiet: bool) -> None:
        settings = ["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", *[QUIET_COMPILE] * quiet]
        with ExitStack() as stack:
            shared, descriptors = None, []
            if shared_bytes and hasattr(os, "memfd_create"):  # Linux has it, but not every build of Python
                descriptors.append(memory := os.memfd_create("rlchest"))
                stack.callback(os.close, memory)
                os.ftruncate(memory, shared_bytes)
                shared = _resident(mmap.mmap(memory, shared_bytes))
            script = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as pool; pool.main(*{descriptors})"
            self._process = subprocess.Popen(
                [sys.executable, "-c", script],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | dict.fromkeys(settings, "1"),
                start_new_session=True,
                pass_fds=descriptors,
            )
        assert self._process.stdin
        assert self._process.stdout
        super().__init__(self._process.stdin, self._process.stdout, shared)
        self.send(setup)

    def kill(self) -> None:
        self._process.kill()

    def wait(self) -> int:
        return self._process.wait()


class _Forked(_Worker):
    def __init__(self, work: Callable[[Any], Any], shared_bytes: int) -> None:
        shared = _resident(mmap.mmap(-1, shared_bytes)) if shared_bytes else None
        (their_jobs, jobs), (answers, their_answers) = os.pipe(), os.pipe()
        self._status: int | None = None
        self._pid: int | None = os.fork()
        if not self._pid:
            try:
                _detach({their_jobs, their_answers})
                _serve(work, os.fdopen(their_jobs, "rb"), os.fdopen(their_answers, "wb"), shared)
            finally:
                os._exit(0)  # the parent's files and exit handlers are not ours to close or run
        os.close(their_jobs)
        os.close(their_answers)
        super().__init__(os.fdopen(jobs, "wb"), os.fdopen(answers, "rb"), shared)

    def kill(self) -> None:
        if pid := self._pid:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def wait(self) -> int | None:
        if pid := self._pid:
            with suppress(ChildProcessError):
                self._status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
            self._pid = None
        return self._status


def _resident(shared: mmap.mmap) -> mmap.mmap:
    """Takes the memory now, so that it does not grow with the load."""
    np.frombuffer(shared, np.uint8).fill(0)
    return shared


class _JobPickler(pickle.Pickler):
    """Copies large arrays into shared memory while it has room, and pickles only their places."""

    def __init__(self, file: IO[bytes], shared: mmap.mmap | None) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._shared, self._used = shared, 0

    def persistent_id(self, item: Any) -> tuple[Any, ...] | None:
        if type(item) is not np.ndarray or self._shared is None or item.dtype.hasobject:
            return None
        if not _MIN_SHARED_BYTES <= item.nbytes <= len(self._shared) - self._used:
            return None
        np.ndarray(item.shape, item.dtype, self._shared, start := self._used)[...] = item
        self._used += -(-item.nbytes // _ALIGNMENT) * _ALIGNMENT
        return item.shape, item.dtype, start


class _JobUnpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], shared: mmap.mmap | None) -> None:
        super().__init__(file)
        self._shared = shared

    def persistent_load(self, place: tuple[Any, ...]) -> Any:
        return np.ndarray(place[0], place[1], self._shared, place[2])


def _detach(pipes: set[int]) -> None:
    """In a forked child: ignore interrupts, and let go of the parent's files, which would keep pipes and ports open."""
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # the parent still needs us while it flushes
        signal.signal(each, signal.SIG_IGN)
    gc.freeze()  # garbage collection would copy every page that the parent's objects lie on
    null = os.open(os.devnull, os.O_RDWR)
    for descriptor in set(map(int, os.listdir("/proc/self/fd"))) - pipes - {2}:
        os.dup2(null, descriptor)  # not closed, or a file opened later could take a number that is still in use


def _serve(work: Callable[[Any], Any], jobs: IO[bytes], answers: IO[bytes], shared: mmap.mmap | None = None) -> None:
    """Until the parent's end of a pipe closes, however the parent ends."""
    while True:
        _answer(answers, work, _JobUnpickler(jobs, shared).load())


def _answer(answers: IO[bytes], work: Callable[..., Any], *arguments: Any) -> None:
    try:
        answer = pickle.dumps((work(*arguments), None, ""), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        trace = traceback.format_exc()
        try:
            pickle.loads(answer := pickled((None, error, trace)))
        except Exception:  # not every exception survives pickling
            answer = pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}"), trace))
    answers.write(answer)
    answers.flush()


def main(memory: int | None = None) -> None:
    """What a fresh interpreter runs. Jobs come on standard input, and what they print goes to standard error."""
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), open(os.dup(1), "wb") as answers:
        os.dup2(2, 1)
        keep_freed_memory()
        work, prepare = pickle.loads(pickle.load(sys.stdin.buffer))
        if prepare:
            _answer(answers, prepare)
        _serve(work, sys.stdin.buffer, answers, None if memory is None else mmap.mmap(memory, 0))
