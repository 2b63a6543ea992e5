"""Fitting Markov arrivals to the gaps of a trace, by EM. Gaps are in units of their mean throughout."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from levelcross._core import em
from levelcross._types import Array
from levelcross.traces.fitting import hidden_chains as hidden
from levelcross.traces.fitting.bursts import Bursts
from levelcross.traces.fitting.gap_chain import MAX_PHASES, GapChain
from levelcross.traces.fitting.hidden_chains import ChainSearch, Labels

#: Gaps below this share of a typical one are ties to a queue, and would make the likelihood unbounded.
_SHORTEST = 4e-3
#: States with shorter gaps stay exponential: phases spent on their shape would not change the workload.
_SHAPED = 0.3
#: Gaps whose logarithms are this close form one class. That blurs the most regular state by under 1% of its variance.
_CLASS_WIDTH = 0.08
#: The number of states is chosen on this many gaps at most, in so many stretches spread through the trace.
_SEARCH_GAPS = 24_000
_STRETCHES = 24
#: Gaps times steps of EM, in refitting the chosen chain to the whole of a longer trace; and the fewest steps.
_REFIT_BUDGET = 5_000_000
_FEWEST_REFIT_STEPS = 3
#: With a larger share of ties, a start gives each place in a batch a state, which can learn the law of its size.
_MANY_TIES = 0.05
#: So does one for the bursts between gaps as long as this, if those take up most of the time.
_LONG_PAUSE = 5.0
_ORDERS = np.arange(1, MAX_PHASES + 1)
_LOG_GAMMA = np.array([math.inf, *map(math.lgamma, _ORDERS)])
#: The rise in the log-likelihood of a gap from each Erlang order to the next, but for the part that depends on the gap.
_ORDER_GAINS = np.diff(_ORDERS * (np.log(_ORDERS) - 1) - _LOG_GAMMA[1:])


def fit_chain(gaps: Array, sizes: Array | None, bursts: Bursts) -> GapChain:
    """The chain that best weighs likelihood, bursts and simplicity.

    Args:
        gaps: The gaps between arrivals, each divided by its entry in `sizes`.
        sizes: The typical work of a job around each gap, in mean jobs, if that drifts. The chain then describes jobs
            of the mean size that bring the same load: where jobs are twice as large, twice as many arrive.
        bursts: Those of the gaps.
    """
    gaps = np.maximum(gaps, _SHORTEST * min(1, np.median(gaps[gaps > 0])))  # long pauses inflate the mean
    whole = _GapSearch(gaps, sizes, bursts)
    if len(gaps) <= _SEARCH_GAPS:
        return whole.best()[1]
    length = _SEARCH_GAPS // _STRETCHES
    sample = (np.linspace(0, len(gaps) - length, _STRETCHES).astype(np.int64)[:, None] + np.arange(length)).ravel()
    sampled_sizes = None if sizes is None else sizes[sample]
    scale = gaps[sample].mean()
    chain, _ = _GapSearch(gaps[sample] / scale, sampled_sizes, Bursts(gaps[sample], sampled_sizes)).best()
    steps = max(_FEWEST_REFIT_STEPS, _REFIT_BUDGET // len(gaps))
    return whole.matched(whole.improved(replace(chain, rates=chain.rates / scale), steps))


class _GapSearch(ChainSearch[GapChain]):
    def __init__(self, gaps: Array, sizes: Array | None, bursts: Bursts) -> None:
        super().__init__(len(gaps))
        self._gaps = gaps
        self._logs = np.log(gaps)
        self._sizes = sizes
        self._bursts = bursts
        classes = hidden.renumbered(((self._logs - self._logs.min()) / _CLASS_WIDTH).astype(np.int64))
        self._symbols = em.Symbols(classes)
        totals = np.array([np.bincount(classes, values) for values in (None, gaps, self._logs)])
        #: For each class: 1, its mean gap and its mean log gap. An Erlang log density is linear in these.
        self._statistics = totals / totals[0]

    def starts(self, states: int) -> Iterator[GapChain]:
        """Each sorts the gaps into states in its own way: by length, by the local rate, by both, or by batch."""
        yield self._from_labels(hidden.equal_widths(self._logs, states))
        for local in self._local_means if states > 1 else ():
            yield self._from_labels(hidden.equal_shares(local, states))
            if states >= 4:
                by_length = hidden.equal_widths(self._logs, states // 2)
                yield self._from_labels(hidden.equal_shares(local, 2) * states + by_length)
        for within, place in self._batches if states >= 3 else ():
            yield self._from_labels(np.where(within, 1 + hidden.equal_shares(place, states - 1, place[within]), 0))

    def step(self, chain: GapChain) -> GapChain:
        return _likeliest(*self._expect(chain))

    def matched(self, chain: GapChain) -> GapChain:
        if self._sizes is not None:
            chain = self._recounted(chain)
        return self._bursts.matched(chain.normalised())

    def misfit(self, chain: GapChain) -> float:
        return self._bursts.swings.misfit(self._bursts.of_chain(chain.normalised()))

    def parameters(self, chain: GapChain) -> int:
        return hidden.steps_taken(chain.transitions, chain.shares, self.count) + int(np.count_nonzero(chain.orders > 1))

    @cached_property
    def _local_means(self) -> list[Array]:
        return [hidden.local_mean(self._logs, window) for window in hidden.START_WINDOWS]

    @cached_property
    def _batches(self) -> list[tuple[NDArray[np.bool_], Labels]]:
        """For batches of ties, and for bursts between long pauses: the gaps within them, and the place of each."""
        tied = self._gaps == self._gaps.min()
        unpaused = self._gaps < _LONG_PAUSE
        kinds = [tied] if tied.mean() > _MANY_TIES else []
        if self._gaps[~unpaused].sum() > self._gaps[unpaused].sum() > 0:
            kinds.append(unpaused)
        position = np.arange(self.count)
        return [(within, position - np.maximum.accumulate(np.where(within, -1, position))) for within in kinds]

    def _from_labels(self, labels: Labels) -> GapChain:
        """The chain of exponential gaps that would fit if each gap's state were known."""
        labels = hidden.renumbered(labels)
        rates = np.bincount(labels) / np.bincount(labels, self._gaps)
        return GapChain(np.ones(len(rates), np.int64), rates, *hidden.from_moves(hidden.labelled_moves(labels)))

    def _recounted(self, chain: GapChain) -> GapChain:
        """Lengthen or shorten the stay in each state, so that it holds its share of the work and not of the jobs."""
        log_likelihood, moves, sums = self._expect(chain, self._sizes)
        np.fill_diagonal(moves, np.maximum(moves.diagonal() + sums[0] - moves.sum(axis=1), 0))
        return _likeliest(log_likelihood, moves, sums)

    def _expect(self, chain: GapChain, weights: Array | None = None) -> tuple[float, Array, Array]:
        """The log-likelihood, the expected steps, and each state's count of gaps, their sum and that of their logs."""
        terms = np.array(
            [chain.orders * np.log(chain.rates) - _LOG_GAMMA[chain.orders], -chain.rates, chain.orders - 1]
        )
        log_densities = self._statistics.T @ terms
        log_likelihood, moves, emitted = self._symbols.expect(log_densities, chain.transitions, chain.shares, weights)
        return log_likelihood, moves, self._statistics @ emitted


def _likeliest(log_likelihood: float, moves: Array, sums: Array) -> GapChain:
    """The likeliest chain for the expected totals. States that no gap belongs to are dropped."""
    used = sums[0] > hidden.LEAST_VISITS
    if not used.all():
        sums, moves = sums[:, used], moves[np.ix_(used, used)]
    visits, time, log_time = sums
    means = time / visits
    orders = _orders(visits, means, log_time / visits)
    return GapChain(orders, orders / means, *hidden.from_moves(moves), log_likelihood)


def _orders(visits: Array, means: Array, log_means: Array) -> Labels:
    """Hand the spare phases to the states whose likelihood gains most from a more regular gap, if it is worth one."""
    spare = MAX_PHASES - len(visits)
    irregularity = np.log(means) - log_means
    gains = (_ORDER_GAINS - irregularity[:, None]) * (visits * (means >= _SHAPED))[:, None]  # falling along each row
    worthwhile = gains > math.log(visits.sum() + 1) / 2
    if np.count_nonzero(worthwhile) > spare:
        worthwhile = gains > np.sort(gains, axis=None)[-spare - 1]
    return 1 + worthwhile.sum(axis=1)
