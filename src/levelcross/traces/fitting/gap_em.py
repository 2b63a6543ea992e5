"""Fitting Markov arrivals to the gaps of a trace, by EM. Gaps are in units of their mean throughout."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core import em
from levelcross._types import Array
from levelcross.traces.fitting.bursts import Bursts
from levelcross.traces.fitting.gap_chain import MAX_PHASES, GapChain

_STATE_COUNTS = (1, 2, 3, 4, 6, 8)
# Gaps below this share of a typical one are ties to a queue, and would make the likelihood unbounded.
_SHORTEST = 4e-3
_SHAPED = 0.3  # states with shorter gaps stay exponential: phases spent on their shape would not change the workload
_SEARCH_GAPS = 24_000  # the number of states is chosen on this many gaps at most
_TRIAL_STEPS, _STEPS = 12, 120
_SETTLED = 2e-6  # gain in log-likelihood for each gap and step
_LEAST_MOVES = 1e-6  # added to the count of every step, so that the chain stays irreducible
_LOG_GAMMA = np.array([math.inf, *map(math.lgamma, range(1, MAX_PHASES + 1))])


def fit_chain(gaps: Array, sizes: Array | None, bursts: Bursts) -> GapChain:
    """The chain that best weighs likelihood, bursts and simplicity. The same gaps always give the same chain.

    Args:
        gaps: The gaps between arrivals, each divided by its entry in `sizes`.
        sizes: The typical work of a job around each gap, in mean jobs, if that drifts. The chain then describes jobs
            of the mean size that bring the same load: where jobs are twice as large, twice as many arrive.
        bursts: Those of the gaps.
    """
    gaps = np.maximum(gaps, _SHORTEST * min(1, np.median(gaps[gaps > 0])))  # long pauses inflate the mean
    if len(gaps) <= _SEARCH_GAPS:
        return _search(gaps, sizes, bursts)[1]
    stretches = 24
    length = _SEARCH_GAPS // stretches
    sample = (np.linspace(0, len(gaps) - length, stretches).astype(np.int64)[:, None] + np.arange(length)).ravel()
    sampled_sizes = None if sizes is None else sizes[sample]
    scale = gaps[sample].mean()
    chain = _search(gaps[sample] / scale, sampled_sizes, Bursts(gaps[sample], sampled_sizes))[0]
    chain = replace(chain, rates=chain.rates / scale)
    return _finish(_improve(chain, gaps, max(3, min(_STEPS, 5_000_000 // len(gaps)))), gaps, sizes, bursts)


def _search(gaps: Array, sizes: Array | None, bursts: Bursts) -> tuple[GapChain, GapChain]:
    """Try ever more states until that stops paying. Gives the best chain as EM left it, and finished."""
    best, lowest, failures = None, math.inf, 0
    for states in _STATE_COUNTS:
        trials = [_improve(start, gaps, _TRIAL_STEPS) for start in _starts(gaps, states)]
        # The likeliest start may have missed a slow swing of the rate that another has found.
        likeliest = min(trials, key=lambda trial: trial.criterion(len(gaps)))
        closest = min(trials, key=lambda trial: trial.criterion(len(gaps)) + bursts.misfit(trial.normalised()))
        failures += 1
        for trial in [likeliest] if closest is likeliest else [likeliest, closest]:
            chain = _improve(trial, gaps, _STEPS)
            finished = _finish(chain, gaps, sizes, bursts)
            likelihood = _expect(finished, gaps, np.log(gaps))[0]
            score = replace(chain, log_likelihood=likelihood).criterion(len(gaps)) + bursts.misfit(finished)
            if score < lowest:
                best, lowest, failures = (chain, finished), score, 0
        if failures == 3 or 10 * states > len(gaps):
            break
    assert best is not None
    return best


def _finish(chain: GapChain, gaps: Array, sizes: Array | None, bursts: Bursts) -> GapChain:
    return bursts.matched((chain if sizes is None else _recounted(chain, gaps, sizes)).normalised())


def _starts(gaps: Array, states: int) -> Iterator[GapChain]:
    """Starting points for EM, which finds only the nearest maximum: each sorts the gaps into states in its own way."""
    logs = np.log(gaps)
    yield _from_labels(gaps, _bands(logs, states))
    for window in (16, 256) if states > 1 else ():
        local = _local_mean(logs, window)
        yield _from_labels(gaps, _quantiles(local, states))
        if states >= 4:
            yield _from_labels(gaps, _quantiles(local, 2) * states + _bands(logs, states // 2))
    tied = gaps == gaps.min()
    if tied.mean() > 0.05 and states >= 3:  # a state for each place in a batch can learn the law of its size
        position = np.arange(len(gaps))
        place = position - np.maximum.accumulate(np.where(tied, -1, position))
        yield _from_labels(gaps, np.where(tied, 1 + _quantiles(place, states - 1, place[tied]), 0))


def _bands(values: Array, count: int) -> NDArray[np.int64]:
    """Labels for `count` intervals of equal width."""
    return np.digitize(values, np.linspace(values.min(), values.max(), count + 1)[1:-1])


def _quantiles(values: NDArray[Any], count: int, among: NDArray[Any] | None = None) -> NDArray[np.int64]:
    """Labels for `count` intervals that are equally full."""
    edges = np.quantile(values if among is None else among, np.arange(1, count) / count)
    return np.digitize(values, edges, right=True)


def _local_mean(values: Array, window: int) -> Array:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(values, min(window, len(values)))


def _from_labels(gaps: Array, labels: NDArray[np.int64]) -> GapChain:
    """The chain of exponential gaps that would fit if each gap's state were known."""
    labels = np.unique(labels, return_inverse=True)[1]
    visits = np.bincount(labels)
    states = len(visits)
    moves = np.bincount(labels * states + np.roll(labels, -1), minlength=states**2).reshape(states, states) + 0.5
    transitions = moves / moves.sum(axis=1, keepdims=True)
    return GapChain(np.ones(states, np.int64), visits / np.bincount(labels, gaps), transitions, visits / len(gaps))


def _improve(chain: GapChain, gaps: Array, steps: int) -> GapChain:
    """Take steps of EM until the likelihood settles."""
    logs = np.log(gaps)
    for _ in range(steps):
        previous = chain.log_likelihood
        chain = _maximise(*_expect(chain, gaps, logs))
        if abs(chain.log_likelihood - previous) < _SETTLED * len(gaps):
            break
    return chain


def _recounted(chain: GapChain, gaps: Array, sizes: Array) -> GapChain:
    """Lengthen or shorten the stay in each state, so that it holds its share of the work and not of the jobs."""
    log_likelihood, moves, sums = _expect(chain, gaps, np.log(gaps), sizes)
    np.fill_diagonal(moves, np.maximum(moves.diagonal() + sums[0] - moves.sum(axis=1), 0))
    return _maximise(log_likelihood, moves, sums)


def _expect(chain: GapChain, gaps: Array, logs: Array, sizes: Array | None = None) -> tuple[float, Array, Array]:
    terms = np.array([chain.orders * np.log(chain.rates) - _LOG_GAMMA[chain.orders], chain.orders - 1, chain.rates])
    return em.expect(gaps, logs, terms, chain.transitions, chain.shares, sizes)


def _maximise(log_likelihood: float, moves: Array, sums: Array) -> GapChain:
    """The likeliest chain for the expected totals. States that no gap belongs to are dropped."""
    used = sums[0] > 1e-3
    visits, time, log_time = sums[:, used]
    moves = moves[np.ix_(used, used)] + _LEAST_MOVES
    leaving = moves.sum(axis=1)
    orders = _orders(visits, time / visits, log_time / visits)
    return GapChain(orders, orders * visits / time, moves / leaving[:, None], leaving / leaving.sum(), log_likelihood)


def _orders(visits: Array, means: Array, log_means: Array) -> NDArray[np.int64]:
    """Hand the spare phases to the states whose likelihood gains most from a more regular gap."""
    spare = MAX_PHASES - len(visits)
    order = np.arange(1, spare + 2)
    each = order * (np.log(order) - 1 - (np.log(means) - log_means)[:, None]) - _LOG_GAMMA[order]
    gains = np.diff(each) * (visits * (means >= _SHAPED))[:, None]  # falling along each row
    chosen = np.argsort(-gains, axis=None, kind="stable")[:spare]
    chosen = chosen[gains.ravel()[chosen] > math.log(visits.sum() + 1) / 2]
    return 1 + np.bincount(chosen // max(spare, 1), minlength=len(visits))
