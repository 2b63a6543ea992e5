"""Work that comes in runs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array, LawLike
from levelcross.errors import ModelError
from levelcross.parts import chains, checks
from levelcross.parts.frozen import Frozen, describe
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.builtin import Mixture, as_law


class MarkovWork(Frozen):
    """Work that comes in runs, such as rain in wet and dry spells. Give it to a `Queue` as `work`.

    A hidden chain takes one step at each job, admitted or not, and its state chooses the law of that job's work.

    Args:
        transitions: Row i holds the chances of the next job's state, after a job in state i.
        laws: The law of a job's work in each state.

    Attributes:
        stationary: The long-run share of jobs in each state.

    Examples:
        >>> spells = lc.MarkovWork([[0.9, 0.1], [0.3, 0.7]], [stats.expon(scale=0.2), stats.expon(scale=2)])
        >>> spells.stationary.round(6), round(spells.mean(), 6)
        (array([0.75, 0.25]), 0.65)
    """

    _fields = ("transitions", "laws")
    transitions: Array
    laws: tuple[LawLike, ...]
    stationary: Array
    #: The laws as the solvers read them, and their long-run mixture.
    state_laws: tuple[Law, ...]
    marginal: Law

    def __init__(self, transitions: ArrayLike, laws: Sequence[LawLike]) -> None:
        if not np.iterable(laws) or isinstance(laws, str):
            raise ModelError(f"laws is {describe(laws)}; give a list with one law for each state")
        laws = tuple(laws)
        state_laws = tuple(as_law(law, f"laws[{state}]") for state, law in enumerate(laws))
        transitions = _stochastic(transitions, len(laws))
        stationary = chains.stationary(transitions, "transitions")
        self.__dict__.update(
            transitions=transitions,
            laws=laws,
            stationary=stationary,
            state_laws=state_laws,
            marginal=Mixture(state_laws, stationary),
        )

    def mean(self) -> float:
        """The long-run mean work of a job.

        Examples:
            >>> lc.MarkovWork([[0.5, 0.5], [0.5, 0.5]], [1, 3]).mean()
            2.0
        """
        return self.marginal.mean()


def _stochastic(transitions: ArrayLike, states: int) -> Array:
    matrix = checks.array(transitions, "transitions", 2)
    if matrix.shape != (states, states):
        raise ModelError(f"transitions has shape {matrix.shape}; give a square matrix with a row for each of the laws")
    sums = matrix.sum(axis=1)
    worst = int(abs(sums - 1).argmax())
    if abs(sums[worst] - 1) > checks.SUM_TOLERANCE:
        raise ModelError(f"row {worst} of transitions sums to {sums[worst]:.12g}; give chances that sum to 1")
    # The rest of each row goes on the diagonal, so that no solver sees a chain that leaks.
    matrix = matrix + np.diag(np.maximum(1 - sums, -np.diag(matrix)))
    matrix.flags.writeable = False
    return matrix
