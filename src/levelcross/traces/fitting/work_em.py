"""Fitting `MarkovWork` to the work of a trace, by EM.

The sizes are sorted into classes, and each state emits each class with a chance of its own, so no family of laws is
assumed. Within a class, every state draws from the recorded sizes. The states together then keep the recorded law.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from levelcross._core import em
from levelcross._types import Array
from levelcross.parts.laws.builtin import Empirical
from levelcross.parts.markov_work import MarkovWork
from levelcross.traces.fitting import hidden_chains as hidden
from levelcross.traces.fitting.hidden_chains import ChainSearch, Labels
from levelcross.traces.fitting.swings import KNOWN_SHARE, MOST_WINDOWS, Swings, TiltedChain, independent, window_lengths

#: In reciprocal standard deviations of a sum. Large sums overflow a store, and small ones leave it dry.
_TILTS = np.array([-2.0, -1.0, -0.5, 0.5, 1.0])
#: For the swings alone, sizes are cut at this quantile, so that the transform is not ruled by a single job.
_CUT_QUANTILE = 0.999
_SWING_LEVELS = 2048  # to which those sizes are rounded
#: The number of classes is the cube root of the number of jobs, as for a histogram, within these bounds.
_FEWEST_CLASSES = 4
_MOST_CLASSES = 24
_LEAST_CHANCE = 1e-9  # of a class in a state, so that no job is impossible
_NEGLIGIBLE_SHARE = 1e-4  # of the jobs of a class; a state with less is not given those sizes, which spares the solver
_START_BLUR = 0.1  # share of a start's jobs that are spread over all states, since EM cannot raise a chance from zero
#: The number of states is chosen on this many jobs at most, in so many stretches; then EM takes a few steps on all.
_SEARCH_JOBS = 50_000
_STRETCHES = 10
_REFIT_STEPS = 5


@dataclass(frozen=True)
class WorkChain:
    """A hidden Markov chain whose states emit classes of size.

    Attributes:
        emitted: For each class, the number of its jobs in each state.
        transitions: The chance of each step.
        shares: The stationary share of jobs in each state.
    """

    emitted: Array
    transitions: Array
    shares: Array
    log_likelihood: float = -math.inf

    @property
    def chances(self) -> Array:
        """For each class, its chance in each state."""
        return self.emitted / self.emitted.sum(axis=0)


class WorkSearch(ChainSearch[WorkChain]):
    """The search for one sequence of work, which must not be constant.

    Args:
        work: The work of each job.
        classes: The class of each, if they are already chosen.
    """

    def __init__(self, work: Array, classes: Labels | None = None) -> None:
        super().__init__(len(work))
        self._work = work
        self._classes = _size_classes(work) if classes is None else classes
        self._symbols = em.Symbols(self._classes)
        self._measure_swings()

    def fit(self) -> WorkChain:
        """The best chain. For a long trace it is chosen on stretches of it, and then refitted to the whole."""
        if self.count <= _SEARCH_JOBS:
            return self.best()[1]
        length = _SEARCH_JOBS // _STRETCHES
        starts = np.linspace(0, self.count - length, _STRETCHES).astype(np.int64)
        one_of_each = np.unique(self._classes, return_index=True)[1]
        sample = np.append(starts[:, None] + np.arange(length), one_of_each)
        chain, _ = WorkSearch(self._work[sample], self._classes[sample]).best()
        return self.matched(self.improved(chain, _REFIT_STEPS))

    def as_work(self, chain: WorkChain) -> MarkovWork:
        """The chain as a queue takes it, with its states in the order of their mean work."""
        sizes, first, counts = np.unique(self._work, return_index=True, return_counts=True)
        membership = chain.emitted / chain.emitted.sum(axis=1, keepdims=True)
        membership[membership < _NEGLIGIBLE_SHARE * chain.shares] = 0
        membership /= membership.sum(axis=1, keepdims=True)
        weights = counts[:, None] * membership[self._classes[first]]
        visits = weights.sum(axis=0)
        order = np.argsort(sizes @ weights / visits)
        transitions = _with_shares(chain.transitions, visits / self.count)[np.ix_(order, order)]
        return MarkovWork(
            transitions, [Empirical(sizes[column > 0], column[column > 0]) for column in weights.T[order]]
        )

    def of_chain(self, chain: WorkChain) -> TiltedChain:
        """A chain as the swings see it."""
        return TiltedChain(np.log(self._class_transforms @ chain.chances), chain.transitions, chain.shares)

    def of_independent(self) -> TiltedChain:
        """The same for independent draws from the recorded work."""
        return independent(np.log(self._class_transforms @ np.bincount(self._classes) / self.count))

    def starts(self, states: int) -> Iterator[WorkChain]:
        """Each sorts the jobs into states in its own way: by size, by the size of their neighbours, or by both."""
        ranks = self._classes.astype(float)
        yield self._from_labels(hidden.equal_widths(ranks, states))
        for window in (4, *hidden.START_WINDOWS, 64) if states > 1 else ():
            local = hidden.local_mean(ranks, window)
            yield self._from_labels(hidden.equal_shares(local, states))
            if states >= 4:
                by_size = hidden.equal_widths(ranks, states // 2)
                yield self._from_labels(hidden.equal_shares(local, 2) * states + by_size)

    def step(self, chain: WorkChain) -> WorkChain:
        """One step of EM. States that no job belongs to are dropped."""
        log_chances = np.log(chain.chances + _LEAST_CHANCE)
        log_likelihood, moves, emitted = self._symbols.expect(log_chances, chain.transitions, chain.shares)
        used = emitted.sum(axis=0) > hidden.LEAST_VISITS
        if not used.all():
            emitted, moves = emitted[:, used], moves[np.ix_(used, used)]
        return WorkChain(emitted, *hidden.from_moves(moves), log_likelihood)

    def matched(self, chain: WorkChain) -> WorkChain:
        """The nearest chain with the swings of the data. Only its transitions move, and its shares stay."""
        states = len(chain.shares)
        if states == 1:
            return chain
        log_transforms = self.of_chain(chain).log_transforms

        def moved(factors: Array) -> TiltedChain:
            stack = factors.shape[:-1]
            transitions = chain.transitions * factors.reshape(*stack, states, states)
            return TiltedChain(
                np.broadcast_to(log_transforms, stack + log_transforms.shape),
                _with_shares(transitions / transitions.sum(axis=-1, keepdims=True), chain.shares),
                np.broadcast_to(chain.shares, (*stack, states)),
            )

        moves = self.count * chain.shares[:, None] * chain.transitions
        factors = self.swings.matching_factors(moved, np.sqrt(1 + KNOWN_SHARE * moves.ravel()))
        return replace(chain, transitions=moved(factors).transitions)

    def misfit(self, chain: WorkChain) -> float:
        """Of a chain's swings, in squared standard errors."""
        return self.swings.misfit(self.of_chain(chain))

    def parameters(self, chain: WorkChain) -> int:
        """The steps that are taken, and a level and a spread for each state.

        Counting each class would overcharge a state, since the chances of neighbouring classes go together.
        """
        return hidden.steps_taken(chain.transitions, chain.shares, self.count) + 2 * len(chain.shares)

    def _from_labels(self, labels: Labels) -> WorkChain:
        labels = hidden.renumbered(labels)
        states = labels.max() + 1
        kinds = self._classes.max() + 1
        emitted = np.bincount(self._classes * states + labels, minlength=kinds * states).reshape(kinds, states)
        transitions, shares = hidden.from_moves(hidden.labelled_moves(labels))
        return WorkChain(emitted + _START_BLUR * np.outer(emitted.sum(axis=1), shares), transitions, shares)

    def _measure_swings(self) -> None:
        """Sets `swings`, and each class's transform at their tilts."""
        cut = np.quantile(self._work, _CUT_QUANTILE, method="higher")
        if cut == self._work.min():
            cut = self._work.max()
        levels = np.rint(np.minimum(self._work / cut, 1) * _SWING_LEVELS).astype(np.int64)
        mean = levels.mean()
        totals = np.append(0, np.cumsum(levels - mean))
        stride = 1 + self.count // MOST_WINDOWS
        lengths = window_lengths(self.count)
        sums = [totals[length::stride] - totals[:-length:stride] for length in lengths]
        # Over whole periods of a cycle the sums hardly vary, and a tilt to suit that would overflow.
        spreads = np.maximum([window.std() for window in sums], np.sqrt(lengths) * max(levels.std(), 1))
        self.swings = Swings(self.count, _TILTS / spreads[:, None], sums)

        kinds = self._classes.max() + 1
        counts = np.bincount(levels * kinds + self._classes, minlength=(_SWING_LEVELS + 1) * kinds).reshape(-1, kinds)
        seen = np.flatnonzero(counts.any(axis=1))
        self._class_transforms = np.exp(self.swings.tilts[..., None] * (seen - mean)) @ (counts[seen] / counts.sum(0))


def _size_classes(work: Array) -> Labels:
    """Classes that each hold a like share of the jobs and the work together, so that large jobs are told apart."""
    count = np.clip(round(len(work) ** (1 / 3)), _FEWEST_CLASSES, _MOST_CLASSES)
    sizes, position, jobs = np.unique(work, return_inverse=True, return_counts=True)
    weights = (jobs / len(work) + jobs * sizes / work.sum()) / 2
    return hidden.renumbered((count * (np.cumsum(weights) - weights / 2)).astype(np.int64))[position]


def _with_shares(transitions: Array, shares: Array) -> Array:
    """The chain that passes between states as this one does, but stays in each for its given share of the jobs."""
    identity = np.eye(len(shares))
    leaving = transitions * (1 - identity) * (hidden.stationary(transitions) / shares)[..., None]
    # No state can be left more often than at every step. The margin keeps every chance positive.
    most = leaving.sum(axis=-1).max(axis=-1) * (1 + _LEAST_CHANCE)
    leaving /= np.maximum(most, 1)[..., None, None]
    return leaving + identity * (1 - leaving.sum(axis=-1))[..., None]
