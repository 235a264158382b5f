"""Framing, and putting frames back together."""

import io
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rlchest import Frame, InputError, load_link
from rlchest.runtime.threads import BatchWorkers
from rlchest.transfer import framing
from rlchest.transfer.assembly import FileAssembler
from rlchest.transfer.bursts import Report
from rlchest.transfer.framing import Framer, Splitter

LINK = load_link(blocks=2, block_slots=64)
FRAMER = Framer(LINK)


def split(data, transfer=1):
    splitter = Splitter(FRAMER.capacity, transfer)
    return [*splitter.push(data), splitter.flush(last=True)]


def assemble(frames, **options):
    file = io.BytesIO()
    assembler = FileAssembler(LINK, file, **options)
    for frame in frames:
        assembler.add(Report(frame, 0.0, 0.0, 0.0, 0.0, np.zeros((4, 2)), 0.0, np.full(2, frame is not None)))
    account = assembler.finish()
    return file.getvalue(), account


@given(
    st.binary(max_size=FRAMER.capacity),
    st.integers(0, 2**32 - 1),
    st.integers(0, 2**40 - 1),
    st.booleans(),
    st.integers(0, 223),
)
def test_a_frame_round_trips_and_any_wrong_bit_loses_it(payload, number, offset, last, place):
    frame = Frame(payload, number, number // 3, offset, last)
    (bits,) = FRAMER.pack([frame])
    assert FRAMER.unpack(bits) == frame
    bits.ravel()[place] ^= 1
    assert FRAMER.unpack(bits) is None


def test_zeros_are_scrambled():
    framer = Framer(load_link())
    assert framer.pack([Frame(bytes(framer.capacity))]).mean() == pytest.approx(0.5, abs=0.02)


def test_a_frame_of_another_format_version_is_not_read_as_this_one(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(framing, "FORMAT_VERSION", 2)
        (bits,) = FRAMER.pack([Frame(b"new")])
    assert FRAMER.unpack(bits) is None


def test_what_does_not_fit_is_refused():
    with pytest.raises(InputError, match="no room"):
        Framer(load_link(blocks=1, block_slots=32))
    with pytest.raises(InputError, match="split"):
        FRAMER.pack([Frame(bytes(FRAMER.capacity + 1))])


@given(st.binary(max_size=80), st.data())
def test_frames_in_any_order_with_repeats_and_losses_land_at_their_offsets(content, choices):
    frames = split(content)
    heard = choices.draw(st.lists(st.sampled_from(frames), max_size=30))
    written, account = assemble(heard)
    present = np.zeros(len(content), bool)
    for frame in heard:
        present[frame.offset : frame.offset + len(frame.payload)] = True
    assert written.ljust(len(content), b"\0") == (np.frombuffer(content, np.uint8) * present).tobytes()
    reported = np.ones(len(content), bool)
    for start, end in account["missing"]:
        reported[start:end] = False
    assert (reported == present).all()
    assert (account["frames"], account["bytes"]) == (len(set(heard)), present.sum())
    assert account["complete"] == (set(heard) == set(frames))
    assert frames[-1] not in heard or account["frames_lost"] == len(frames) - len(set(heard))


def test_a_pipe_gets_zeros_for_a_gap_and_a_late_frame_stays_missing():
    frames = split(b"abcdefghijklmnopqr")
    written, account = assemble([frames[0], frames[2], frames[1]], seekable=False)
    assert written == b"abcdef" + bytes(6) + b"mnopqr"
    assert account["missing"] == [(6, 12)]


def test_failed_bursts_after_the_last_good_frame_count_as_lost():
    _, account = assemble([split(bytes(30))[0], None, None, None, None])
    assert (account["frames_lost"], account["missing"]) == (4, [(6, None)])


def test_no_header_makes_a_huge_file():
    hostile = [Frame(b"x", 1, n, (n + 1) * (40 << 20)) for n in range(50)] + [Frame(b"", 1, 9, 2**40 - 1, True)]
    written, account = assemble(hostile)
    assert len(written) <= 64 << 20
    assert "--max-gap" in account["notes"][0]
    assert not account["complete"]


def test_two_files_are_never_mixed():
    one, two = split(b"1" * 20, transfer=1), split(b"2" * 20, transfer=2)
    written, account = assemble(one[1:] + two)
    assert (written, account["complete"]) == (b"2" * 20, True)
    assert "--transfer 1" in account["notes"][0]
    written, account = assemble(one + two)
    assert (written, account["complete"]) == (b"1" * 20, False)
    assert assemble(one + two, only=2)[0] == b"2" * 20


def test_workers_deliver_in_order_and_hold_up_a_fast_producer(rng):
    results, fed, backlog = [], 0, 0
    pauses = iter(rng.uniform(0, 0.002, 300))
    workers = BatchWorkers(lambda items: (time.sleep(next(pauses)), items)[1], results.extend, batch=4, threads=3)
    for fed in range(300):
        workers.put([fed])
        backlog = max(backlog, fed - len(results))
    workers.finish()
    assert results == list(range(300))
    assert backlog <= 4 * 3 * (4 + 1)


def test_a_worker_s_error_reaches_the_caller_and_ends_the_threads():
    before = threading.active_count()
    workers = BatchWorkers(lambda items: items, lambda items: 1 / 0, batch=4, threads=2)
    workers.put([1])
    with pytest.raises(ZeroDivisionError):
        workers.finish()
    assert threading.active_count() <= before


@pytest.mark.parametrize("threads", [1, 2])
def test_stored_items_wait_for_a_full_batch_only_while_more_keep_coming(threads):
    batches = []
    workers = BatchWorkers(lambda items: items, batches.append, batch=4, threads=threads, stored=True)
    for items in ([0], [1, 2], [3, 4, 5], []):
        workers.put(items)
    if threads == 1:
        assert batches == [[0, 1, 2, 3], [4, 5]]
    workers.put([6])
    workers.finish()
    assert batches[0] == [0, 1, 2, 3]
    assert [item for batch in batches for item in batch] == list(range(7))


def test_an_error_in_the_caller_s_own_thread_ends_the_work_too():
    tried = []
    workers = BatchWorkers(tried.append, lambda _: 1 / 0, batch=1, threads=1, stored=True)
    for step in (lambda: workers.put([1, 2]), workers.finish):
        with pytest.raises(ZeroDivisionError):
            step()
    assert tried == [[1]]
