"""Choosing and fitting a model of a trace's arrivals."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from levelcross._types import Array
from levelcross.errors import TraceError
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.laws.builtin import Empirical
from levelcross.traces.fitting import evidence
from levelcross.traces.fitting.bursts import Bursts
from levelcross.traces.fitting.gap_chain import MAX_PHASES, GapChain
from levelcross.traces.fitting.gap_em import fit_chain
from levelcross.traces.fitting.swings import Mismatch

_FEW = 100  # gaps, below which the tests have little power
_FINE_TICK = 0.25  # a clock that ticks this often, in mean gaps, makes too few ties to change a queue
_MOST_ROUNDING = 1e-3  # of a mean gap: a larger difference between gaps is kept, however coarse the floats
#: A clock's tick is found from the smallest of the first gaps, which must be this close to its multiples.
_TICK_GAPS = 100_000
_TICK_MULTIPLES = 20
_TICK_TOLERANCE = 0.01
#: Only for the wording: squared coefficients of variation that are called bursty and regular; and a share of ties.
_BURSTY = 1.5
_REGULAR = 0.7
_BATCHED = 0.3


class ArrivalFitter:
    """The tests and fits of one trace's gaps, each made when it is first needed and then kept.

    Args:
        times: The arrival times.
        sizes: The typical work around each gap, in mean jobs, if the fit is to follow the load and not the count.

    Attributes:
        scv: The squared coefficient of variation of the gaps.
        is_even: Whether they are more regular than any Markov model with `MAX_PHASES` phases can be.
    """

    def __init__(self, times: Array, sizes: Array | None = None) -> None:
        if times[-1] == times[0]:
            fault = "one job" if len(times) == 1 else f"{len(times)} jobs, all at one time"
            raise TraceError(f"the trace has {fault}, and so no arrival rate; a fit needs jobs at two times or more")
        self._mean_gap = float(times[-1] - times[0]) / (len(times) - 1)
        self._sizes = sizes
        # Gaps that differ by no more than the rounding of the times are equal. All are in units of their mean.
        self._rounding = min(4 * float(np.spacing(max(-times[0], times[-1]))) / self._mean_gap, _MOST_ROUNDING)
        self._gaps = np.diff(times) / self._mean_gap
        self._constant = bool(np.ptp(self._gaps) <= self._rounding)
        self.scv = 0.0 if self._constant else float(self._gaps.var())
        self.is_even = self.scv < 1 / MAX_PHASES

    @property
    def is_poisson(self) -> bool:
        """Whether the gaps look exponential and independent."""
        return self._exponential and self._dependence is None

    @property
    def correlation(self) -> float:
        """Between each gap and the next."""
        deviations = self._gaps - 1
        return float(deviations[1:] @ deviations[:-1] / (deviations @ deviations)) if self.scv else 0.0

    @property
    def tied_fraction(self) -> float:
        """The share of gaps that are zero."""
        return float(np.mean(self._gaps == 0))

    def arrivals(self, model: str, pace: float) -> float | Renewal | MarkovArrivals:
        """The fitted arrivals of the kind "poisson", "renewal", "markov" or "constant", `pace` times as fast."""
        mean_gap = self._mean_gap / pace
        if model == "poisson":
            return 1 / mean_gap
        if model == "markov":
            return MarkovArrivals(*self._chain.matrices(mean_gap))
        if model == "constant" or self._constant:
            return Renewal(mean_gap)
        return Renewal(Empirical(self._recorded_gaps * mean_gap))

    @cached_property
    def choice(self) -> tuple[str, str]:
        """The simplest kind of model that the data support, and why."""
        if self.is_even:
            return "renewal", self._shape()
        if pattern := self._pattern:
            bursts = self._bursts
            is_better = bursts.swings.is_plainly_better(bursts.of_chain(self._chain), bursts.of_renewal(self._gaps))
            if is_better and len(self._chain.rates) > 1:
                shape = "" if self._exponential else f"{self._shape()} and "
                return "markov", shape + pattern + self.chain_remarks()
            pattern = f"; {pattern}, but a Markov model matches the bursts no better"
        if self._exponential:
            shape = f"the gaps look exponential (squared coefficient of variation {self.scv:.3g})"
            return "poisson", shape + (pattern or " and independent")
        return "renewal", self._shape() + (pattern or " but look independent")

    def caveats(self) -> str:
        """Clauses on what limits any model of these gaps."""
        caveats = ""
        if self._tick > _FINE_TICK:
            caveats += f"; times are recorded in steps of {self._tick * self._mean_gap:.3g}, and ties count as batches"
        if len(self._gaps) < _FEW:
            caveats += f"; {len(self._gaps) + 1} jobs are too few to tell models apart with confidence"
        return caveats

    def objection(self, model: str) -> str:
        """What the data have against a kind of model, if anything."""
        if model == "markov":
            return self._shape() + ", more so than a Markov model can be" if self.is_even else ""
        if model == "poisson":
            return " and ".join(filter(None, ["" if self._exponential else self._shape(), self._pattern]))
        return self._pattern if self.choice[0] == "markov" else ""

    def worst_shortfall(self, model: str) -> Mismatch | None:
        """Where a model's bursts fall furthest below the trace's; `None` if the gaps show no pattern to miss."""
        if not self._pattern:
            return None
        fitted = self._bursts.of_chain(self._chain) if model == "markov" else self._bursts.of_renewal(self._gaps)
        return self._bursts.swings.worst_shortfall(fitted)

    def _shape(self) -> str:
        if self._constant:
            return "the gaps are constant"
        kind = "not exponential"
        if self.scv > _BURSTY:
            kind = "bursty"
        elif self.scv < _REGULAR:
            kind = "regular"
        return f"the gaps are {kind} (squared coefficient of variation {self.scv:.3g}, against 1 for Poisson)"

    @cached_property
    def _pattern(self) -> str:
        """How the jobs depend on each other, if they do."""
        if self._dependence is not None:
            length, ratio = self._dependence
            if ratio > 1:
                return f"short gaps come in runs (most plainly over {length} jobs)"
            return "batches are alike in size" if self.tied_fraction > _BATCHED else "long and short gaps take turns"
        if self._sizes is not None and evidence.dependence(self._load_gaps) is not None:
            return "large jobs come in runs"
        return ""

    def chain_remarks(self) -> str:
        """A clause on the fitted Markov arrivals."""
        phases = self._chain.orders.sum()
        remarks = f"; {phases} phase{'s' * int(phases > 1)} fitted"
        if self._sizes is not None:
            remarks += ", to the swings of the load, as the size of jobs drifts too"
        return remarks

    @cached_property
    def _tick(self) -> float:
        """The step of the clock in mean gaps, if it is coarse enough to have made ties; else 0."""
        if self._gaps.min() > 0:
            return 0.0
        first = self._gaps[:_TICK_GAPS]
        distinct = np.unique(first[first > 0])[:_TICK_MULTIPLES]
        steps = distinct / distinct[:1]
        return float(distinct[0]) if len(steps) and np.abs(steps - np.rint(steps)).max() < _TICK_TOLERANCE else 0.0

    @cached_property
    def _exponential(self) -> bool:
        return not (self._constant and len(self._gaps) > 1) and evidence.is_exponential(self._unrounded_gaps)

    @cached_property
    def _unrounded_gaps(self) -> Array:
        """The gaps with each job at a random moment within its tick, if a fine clock has made ties."""
        if not 0 < self._tick <= _FINE_TICK:
            return self._gaps
        jitter = np.random.default_rng(0).random(len(self._gaps)) * self._tick
        return np.diff(np.sort(np.cumsum(self._gaps) + jitter), prepend=0)

    @cached_property
    def _dependence(self) -> tuple[int, float] | None:
        if self._constant:
            return None
        return evidence.dependence(self._recorded_gaps) or evidence.pauses_cluster(self._gaps)

    @cached_property
    def _recorded_gaps(self) -> Array:
        return _merged(self._gaps, self._rounding)

    @cached_property
    def _load_gaps(self) -> Array:
        """The gaps at which jobs of the mean size would bring the same load."""
        return self._unrounded_gaps if self._sizes is None else self._unrounded_gaps / self._sizes

    @cached_property
    def _bursts(self) -> Bursts:
        return Bursts(self._load_gaps, self._sizes)

    @cached_property
    def _chain(self) -> GapChain:
        return fit_chain(self._load_gaps, self._sizes, self._bursts)


def _merged(values: Array, tolerance: float) -> Array:
    """The values, with those that differ only by rounding made equal to their mean. Zero stays zero."""
    order = np.argsort(values)
    ordered = values[order]
    follows_zero = (ordered > 0) & (np.roll(ordered, 1) == 0)
    groups = np.cumsum((np.diff(ordered, prepend=0) > tolerance) | follows_zero)
    groups -= groups[0]
    merged = np.empty_like(values)
    merged[order] = (np.bincount(groups, ordered) / np.bincount(groups))[groups]
    return merged
