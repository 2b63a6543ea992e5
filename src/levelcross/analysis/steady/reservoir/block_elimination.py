"""The stationary law of a chain of level and hidden state that falls by at most one block a step.

Block 0 is level zero alone. A job that arrives in block n and rises by k blocks leaves the next arrival in block
n + k - 1. Blocks are taken out from the top, which gives for each the law of the first arrival below it. The masses
then follow from the bottom, as sums of positive terms (Ramaswami, 1988). Between two jobs, the hidden state is that of
the earlier one. A block's unknowns are ordered by state, and then by node.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core.skip_free import climb, to_visits
from levelcross._types import Array
from levelcross.parts import chains

#: Smaller chances of a descent are dropped, so that no product with a move is subnormal.
_LEAST_DESCENT = 1e-100


class BlockChain(NamedTuple):
    """The steps of the chain.

    Attributes:
        transitions: Of the hidden state.
        moves: Of a job that is let in, as [state, blocks risen, node, node reached].
        top_moves: The same, if the job ends in the highest block.
        reaches: For each state, the moves that are not all zero.
        from_zero: As [state, block of the next arrival, node], for jobs that find level zero and leave it.
        entering: The chance that a job is let in, as [block, node].
        staying: The chance that it leaves the level as it is, other than by a move, as [block, state, node].
    """

    transitions: Array
    moves: Array
    top_moves: Array
    reaches: NDArray[np.int64]
    from_zero: Array
    entering: Array
    staying: Array


def operations(blocks: int, reaches: NDArray[np.int64], nodes: int) -> float:
    """About how many multiplications `solve_chain` takes. Those outside BLAS count for more."""
    size = len(reaches) * nodes
    by_blas = (float(reaches.sum()) * nodes + size) * size**2
    return blocks * (by_blas + 4.0 * size**2 * (size + float(reaches.max())))


def solve_chain(chain: BlockChain) -> tuple[Array, Array, NDArray[np.int64]]:
    """What arrivals find, by the arriving job's state and up to a factor.

    Returns:
        The masses at zero; those of the blocks as [block, state, node]; and each block's binary exponent.
    """
    states, blocks, nodes = chain.from_zero.shape
    descents, visits, back_to_zero = _descend(chain)
    returns = chain.transitions @ (back_to_zero + np.diag(chain.staying[0, :, 0]))
    at_zero = chains.relative_masses(np.maximum(returns, 0.0)) @ chain.transitions
    pending = np.ascontiguousarray((at_zero[:, None, None] * chain.from_zero).transpose(1, 0, 2)).reshape(blocks, -1)
    masses, exponents = climb(
        pending, chain.moves, chain.top_moves, chain.reaches, chain.entering, chain.transitions, descents, visits
    )
    return at_zero, masses.reshape(blocks, states, nodes), exponents


def _descend(chain: BlockChain) -> tuple[Array, Array, Array]:
    """For each block, the law of the first arrival below it and the visits until then; and the returns to zero."""
    states, blocks, nodes = chain.from_zero.shape
    size = states * nodes
    own_state = np.eye(states)[:, None, :, None]
    direct, starts = _stacked(chain.moves, chain.reaches)
    own_block = (starts[:-1, None] + np.arange(nodes)).ravel()
    padding = (starts[1:, None] - 1 - np.arange(nodes)).ravel()
    # For jobs from each of the blocks below, the law of the first arrival that finds no more than the current block.
    entries, spare = _stacked(chain.top_moves, chain.reaches)[0], np.zeros(direct.shape)
    leaving_zero = (chain.from_zero[:, :, None] * own_state).reshape(states, blocks, size)
    entries_from_zero = leaving_zero[:, -1]
    within_block = (chain.moves[:, 0, :, None] * own_state).reshape(size, size)
    entering, staying = np.tile(chain.entering, states), chain.staying.reshape(blocks, size)
    descents, visits = np.zeros((2, blocks, size, size))
    for block in range(blocks - 1, 0, -1):
        steps = np.hstack([entries[own_block], within_block]) * entering[block, :, None]
        steps.ravel()[size :: 2 * size + 1] += staying[block]
        steps = (chain.transitions @ steps.reshape(states, -1)).reshape(size, -1)
        visits[block], falls = steps[:, :size], steps[:, size:]
        to_visits(visits[block], falls.sum(axis=1))
        descent = np.matmul(visits[block], falls, out=descents[block])
        descent[abs(descent) < _LEAST_DESCENT] = 0
        np.matmul(entries[nodes:], descent, out=spare[:-nodes])
        spare += direct
        spare[padding] = 0
        entries, spare = spare, entries
        entries_from_zero = entries_from_zero @ descent + leaving_zero[:, block - 1]
    return descents, visits, entries_from_zero.reshape(states, states, nodes).sum(axis=2)


def _stacked(moves: Array, reaches: NDArray[np.int64]) -> tuple[Array, NDArray[np.int64]]:
    """The moves that rise, one state's after another's with a block of zeros between, and where each state's start."""
    states, _, nodes, _ = moves.shape
    starts = nodes * np.append(0, np.cumsum(reaches))
    rows = np.zeros((starts[-1], states, nodes))
    for state, reach in enumerate(reaches):
        rows[starts[state] : starts[state + 1] - nodes, state] = moves[state, 1:reach].reshape(-1, nodes)
    return rows.reshape(starts[-1], -1), starts
