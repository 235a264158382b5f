"""Recursive systematic convolutional codes: the trellis, its encoder, and max-log BCJR on a register of codewords."""

from functools import cache
from typing import Any

import numpy as np

from rlchest.arrays import Index
from rlchest.runtime.jit import leaf
from rlchest.runtime.simd import Orders, load_like, load_register, max_of_rows, maximum, stack, store, take

# With a step's two inputs summing to at most this, state metrics differ by at most three times as much, and
# no sum in `bcjr` leaves int16.
BRANCH_LIMIT = 2560
_IMPOSSIBLE = -4 * BRANCH_LIMIT
_MAX_MEMORY = 3


class Trellis:
    """The rate-1/2 code with these polynomials, whose highest bit is the undelayed tap. Use `trellis`."""

    def __init__(self, feedback: int, forward: int) -> None:
        self.memory = feedback.bit_length() - 1
        self.states = 1 << self.memory
        # table[state, input] is (next state, parity bit)
        self.table = np.empty((self.states, 2, 2), np.uint8)
        for state in range(self.states):
            for bit in (0, 1):
                register = (bit ^ (state & feedback).bit_count() & 1) << self.memory | state
                self.table[state, bit] = register >> 1, (register & forward).bit_count() & 1
        # For `encode_parity`: all ones where a polynomial has a tap, by delay.
        self.taps = -(
            np.array([[feedback], [forward]]) << _MAX_MEMORY - self.memory >> np.arange(_MAX_MEMORY, -1, -1) & 1
        )
        after, parity = self.table.T
        self.orders = Orders(
            after_0=after[0].tolist(),
            after_1=after[1].tolist(),
            before_0=np.argsort(after[0]).tolist(),
            before_1=np.argsort(after[1]).tolist(),
            label_0=parity[0].tolist(),
            label_1=(parity[1] + 2).tolist(),
            parity_0=np.flatnonzero(parity == 0).tolist(),
            parity_1=np.flatnonzero(parity == 1).tolist(),
            first=[0],
            first_then_second=[0] + [1] * (self.states - 1),
        )


@cache
def trellis(feedback: int, forward: int) -> Trellis:
    """For example ``trellis(0o13, 0o15)``, the constituent code of LTE. The memory is at most 3."""
    return Trellis(feedback, forward)


@leaf
def encode_parity(taps: Index, systematic: Index, parity: Index, length: int) -> None:
    """Encode the first ``length`` of these bit slices. The rest become the tail that returns to state 0."""
    newest = middle = oldest = 0
    for k in range(len(systematic)):
        fed_back = newest & taps[0, 1] ^ middle & taps[0, 2] ^ oldest & taps[0, 3]
        if k >= length:
            systematic[k] = fed_back  # the input that shifts a zero in
        entering = systematic[k] ^ fed_back
        parity[k] = entering & taps[1, 0] ^ newest & taps[1, 1] ^ middle & taps[1, 2] ^ oldest & taps[1, 3]
        newest, middle, oldest = entering, newest, middle


@leaf
def _branches(systematic: Any, parity: Any) -> Any:
    """The metrics of the four labels ``2 * input + parity``."""
    return stack(stack(parity * 0, parity), stack(systematic, systematic + parity))


@leaf
def bcjr(
    orders: Any, systematic: Index, parity: Index, alphas: Index, extrinsic: Index, parity_extrinsic: Index
) -> None:
    """Max-log BCJR from state 0 to state 0, one codeword per SIMD lane.

    ``systematic`` includes any prior. Outputs are a-posteriori LLRs minus the matching input.

    Shapes: int16 (steps, lanes), but the workspace ``alphas`` is (steps, states, lanes), and ``parity_extrinsic``
    has no steps if it is not wanted.
    """
    zero = load_register(parity, 0) * 0
    in_state_0 = take(stack(zero, zero + _IMPOSSIBLE), orders, "first_then_second")
    alpha = in_state_0
    for k in range(len(systematic)):
        store(alphas, k, alpha)
        gamma = _branches(load_register(systematic, k), load_register(parity, k))
        alpha = maximum(
            take(alpha + take(gamma, orders, "label_0"), orders, "before_0"),
            take(alpha + take(gamma, orders, "label_1"), orders, "before_1"),
        )
        alpha -= take(alpha, orders, "first")

    beta = in_state_0
    for k in range(len(systematic) - 1, -1, -1):
        gamma = _branches(load_register(systematic, k), load_register(parity, k))
        ahead_0 = take(beta, orders, "after_0") + take(gamma, orders, "label_0")
        ahead_1 = take(beta, orders, "after_1") + take(gamma, orders, "label_1")
        alpha = load_like(alphas, k, beta)
        paths_0, paths_1 = alpha + ahead_0, alpha + ahead_1
        store(extrinsic, k, max_of_rows(paths_1) - max_of_rows(paths_0) - load_register(systematic, k))
        if len(parity_extrinsic):
            paths = stack(paths_0, paths_1)
            ones, zeros = take(paths, orders, "parity_1"), take(paths, orders, "parity_0")
            store(parity_extrinsic, k, max_of_rows(ones) - max_of_rows(zeros) - load_register(parity, k))
        beta = maximum(ahead_0, ahead_1)
        beta -= take(beta, orders, "first")
