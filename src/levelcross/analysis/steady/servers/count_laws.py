"""Laws of the number of jobs: from a list of chances, and as a sum over independent servers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from levelcross._types import Array
from levelcross.errors import UnsupportedError
from levelcross.numerics.floats import TINY
from levelcross.results.counts import CountLaw

T = TypeVar("T")

#: Convolutions cost the square of the counts, and take seconds at this many.
_MOST_CONVOLVED = 2**15
#: Times this, the products of chances that are not near underflow are all ordinary floats.
_LIFT = 2.0**500


def count_label(at_arrival: bool) -> str:
    """What a law of the number of jobs is called."""
    return "number found by arrivals" if at_arrival else "number in system"


class ListedCount(CountLaw):
    """A law from the logarithm of each count's chance.

    Args:
        logs: For the counts 0, 1, 2, ...
        label: What it is the law of.
        error: Its relative error.
        log_ratio: Beyond the list, each chance is this much below the one before.
    """

    def __init__(self, logs: Array, label: str, error: float, log_ratio: float = -math.inf) -> None:
        self.label, self.error = label, error
        self._logs, self._log_ratio, self._last = logs, log_ratio, len(logs) - 1
        #: The mean length of the geometric tail, for one who has reached the last count.
        self._odds = math.exp(log_ratio) / -math.expm1(log_ratio)
        log_rest = logs[-1] + log_ratio - math.log(-math.expm1(log_ratio))
        self._log_tails = np.logaddexp.accumulate(np.append(logs[1:], log_rest)[::-1])[::-1]
        self._heads = np.cumsum(np.exp(logs))

    def support(self) -> tuple[float, float]:
        return 0.0, float(self._last) if self._log_ratio == -math.inf else math.inf

    def _extended(self, logs: Array, n: Array) -> Array:
        listed = np.minimum(n, self._last)
        decay = np.multiply(n - listed, self._log_ratio, out=np.zeros(n.shape), where=n > listed)
        return logs[listed.astype(int)] + decay

    def _log_above(self, n: Array) -> Array:
        return self._extended(self._log_tails, n)

    def _above(self, n: Array) -> Array:
        return np.exp(self._log_above(n))

    def _exactly(self, n: Array) -> Array:
        return np.exp(self._extended(self._logs, n))

    def _at_most(self, n: Array) -> Array:
        head = self._heads[np.minimum(n, self._last).astype(int)]
        if self._log_ratio == -math.inf:
            return head
        return head - math.exp(self._log_tails[-1]) * np.expm1(np.maximum(n - self._last, 0) * self._log_ratio)

    def _moment(self, order: int) -> float:
        return self._moment_about(0.0, order)

    def _variance(self) -> float:
        return self._moment_about(self._moment(1), 2)

    def _moment_about(self, centre: float, order: int) -> float:
        listed = float(np.exp(self._logs) @ (np.arange(self._last + 1.0) - centre) ** order)
        # A geometric number G on 0, 1, ... is 0, or else 1 + G, which gives each of its moments from the lower ones.
        moments = [1.0]
        for power in range(1, order + 1):
            moments.append(self._odds * sum(math.comb(power, k) * moments[k] for k in range(power)))
        start = self._last + 1 - centre
        beyond = sum(math.comb(order, k) * moments[k] * start ** (order - k) for k in range(order + 1))
        return listed + math.exp(self._log_tails[-1]) * beyond


class _Head(NamedTuple):
    """The first counts of a law: the chance of each, and of more."""

    exactly: Array
    above: Array

    def plus(self, other: _Head) -> _Head:
        return _Head(_convolved(self.exactly, other.exactly), self.above + _convolved(self.exactly, other.above))


def _convolved(first: Array, second: Array) -> Array:
    """Both are lifted, since products that underflow are a hundred times slower than others."""
    lifted = [np.where(chances > TINY, chances * _LIFT, 0.0) for chances in (first, second)]
    return np.convolve(lifted[0], lifted[1])[: len(first)] / _LIFT**2


class SummedCount(CountLaw):
    """The sum of independent copies of a count."""

    def __init__(self, law: CountLaw, copies: int) -> None:
        self._law, self._copies, self.label = law, copies, law.label
        self.error = copies * law.error
        self._known = _Head(np.empty(0), np.empty(0))

    def support(self) -> tuple[float, float]:
        return 0.0, self._copies * self._law.support()[1]

    def _head(self, n: Array) -> _Head:
        if n[-1] >= _MOST_CONVOLVED:
            raise UnsupportedError(
                f"under random routing the {self.label} is known up to {_MOST_CONVOLVED - 1:,} jobs; "
                "use its mean() and var(), or simulate()"
            )
        if n[-1] >= len(self._known.exactly):
            counts = np.arange(2.0 ** int(n[-1]).bit_length())
            reach = 1
            while reach < len(counts) and self._law.sf(reach - 1) > TINY:
                reach *= 2
            chances = [self._law.pmf(counts[:reach]), self._law.sf(counts[:reach])]
            one = _Head(*np.pad(chances, [(0, 0), (0, len(counts) - reach)]))
            self._known = _repeated(one, self._copies, _Head.plus)
        return self._known

    def _exactly(self, n: Array) -> Array:
        return self._head(n).exactly[n.astype(int)]

    def _above(self, n: Array) -> Array:
        return self._head(n).above[n.astype(int)]

    def _at_most(self, n: Array) -> Array:
        return np.cumsum(self._head(n).exactly)[n.astype(int)]

    def _moment(self, order: int) -> float:
        def of_sum(first: list[float], second: list[float]) -> list[float]:
            return [sum(math.comb(n, k) * first[k] * second[n - k] for k in range(n + 1)) for n in range(order + 1)]

        return _repeated([self._law.moment(n) for n in range(order + 1)], self._copies, of_sum)[order]

    def _variance(self) -> float:
        return self._copies * self._law.var()


def _repeated(one: T, copies: int, add: Callable[[T, T], T]) -> T:
    """The sum of so many copies, by doubling."""
    total = one
    for digit in f"{copies:b}"[1:]:
        total = add(total, total)
        if digit == "1":
            total = add(total, one)
    return total
