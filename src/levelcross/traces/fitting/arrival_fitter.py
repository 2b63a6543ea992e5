"""Choosing and fitting a model of a trace's arrivals."""

from __future__ import annotations

import warnings
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from levelcross._types import Array
from levelcross.errors import LevelcrossError, ModelError, TraceError
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.laws.builtin import Empirical
from levelcross.traces.fitting import evidence
from levelcross.traces.fitting.bursts import Bursts
from levelcross.traces.fitting.gap_chain import MAX_PHASES, GapChain
from levelcross.traces.fitting.gap_em import fit_chain

_MODELS = ("auto", "poisson", "renewal", "markov")
_FEW = 100  # gaps, below which the tests have little power
_PLAINLY_BETTER = 10  # fall in the misfit of the bursts, in squared standard errors
_FINE_TICK = 0.25  # a clock that ticks this often, in mean gaps, makes too few ties to change a queue


class FitWarning(LevelcrossError, UserWarning):
    """The trace contradicts the model of arrivals that was asked for."""


@dataclass(frozen=True)
class Diagnosis:
    """What the arrivals of a trace are like. It prints as one sentence.

    Attributes:
        model: The simplest model that the data support: "poisson", "renewal" or "markov".
        reason: Why, in plain words.
        poisson: Whether the arrivals look like a Poisson process.
        scv: The squared coefficient of variation of the gaps, which is 1 for Poisson arrivals.
        correlation: Between each gap and the next.
        tied_fraction: The share of gaps that are zero.
    """

    model: str
    reason: str
    poisson: bool
    scv: float
    correlation: float
    tied_fraction: float

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return asdict(self)

    def __str__(self) -> str:
        return f"{_title(self.model)} arrivals, because {self.reason}"


def _title(model: str) -> str:
    return model if model == "renewal" else model.capitalize()


class ArrivalFitter:
    """The tests and fits of one trace, each made when it is first needed and then kept."""

    def __init__(self, times: Array, work: Array) -> None:
        if times[-1] == times[0]:
            fault = "one job" if len(times) == 1 else f"{len(times)} jobs, all at one time"
            raise TraceError(f"the trace has {fault}, and so no arrival rate; a fit needs jobs at two times or more")
        self._mean_gap = float(times[-1] - times[0]) / (len(times) - 1)
        self._work = work[1:]
        # Gaps that differ by no more than the rounding of the times are equal. All are in units of their mean.
        self._rounding = min(4 * float(np.spacing(max(-times[0], times[-1]))) / self._mean_gap, 1e-3)
        self._gaps = np.diff(times) / self._mean_gap
        self._constant = bool(np.ptp(self._gaps) <= self._rounding)
        self._scv = 0.0 if self._constant else float(self._gaps.var())

    def arrivals(self, model: str) -> tuple[float | Renewal | MarkovArrivals, str]:
        """The fitted arrivals of this kind, and a note on the choice."""
        if not isinstance(model, str) or model.lower() not in _MODELS:
            raise ModelError(f"arrivals is {model!r}; give one of {', '.join(map(repr, _MODELS))}")
        model = model.lower()
        if model == "auto":
            model, note = self.diagnosis.model, str(self.diagnosis)
        else:
            note = f"{_title(model)} arrivals, as asked"
            if objection := self._objection(model):
                note += f", although {objection}"
                advice = 'The loss may be far out: use arrivals="auto" (--fit auto), or compare with the replay.'
                warnings.warn(FitWarning(f"{note}. {advice}"), stacklevel=3)
            elif model == "markov":
                note += self._chain_remarks()
        if model == "poisson":
            return 1 / self._mean_gap, note
        if model == "renewal":
            return Renewal(self._gap_law()), note
        return MarkovArrivals(*self._chain.matrices(self._mean_gap)), note

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """The simplest model that the data support."""
        deviations = self._gaps - 1
        correlation = deviations[1:] @ deviations[:-1] / (deviations @ deviations) if self._scv else 0.0
        model, reason = self._choose()
        if self._tick > _FINE_TICK:
            reason += f"; times are recorded in steps of {self._tick * self._mean_gap:.3g}, and ties count as batches"
        if len(self._gaps) < _FEW:
            reason += f"; {len(self._gaps) + 1} jobs are too few to tell models apart with confidence"
        poisson = self._exponential and self._dependence is None
        return Diagnosis(model, reason, poisson, self._scv, float(correlation), float(np.mean(self._gaps == 0)))

    def _choose(self) -> tuple[str, str]:
        if self._scv < 1 / MAX_PHASES:  # more regular than any Markov model with that many phases
            ignored = "; the model ignores that large jobs come in runs" * (self._sizes is not None)
            return "renewal", self._shape() + ignored
        if pattern := self._pattern():
            gain = self._bursts.renewal_misfit(self._gaps) - self._bursts.misfit(self._chain)
            if gain > _PLAINLY_BETTER and len(self._chain.rates) > 1:
                shape = "" if self._exponential else f"{self._shape()} and "
                return "markov", shape + pattern + self._chain_remarks()
            pattern = f"; {pattern}, but a Markov model matches the bursts no better"
        if self._exponential:
            shape = f"the gaps look exponential (squared coefficient of variation {self._scv:.3g})"
            return "poisson", shape + (pattern or " and independent")
        return "renewal", self._shape() + (pattern or " but look independent")

    def _objection(self, model: str) -> str:
        """What the data have against a model, if anything."""
        if model == "markov":
            return self._shape() + ", more so than a Markov model can be" if self._scv < 1 / MAX_PHASES else ""
        if model == "poisson":
            return " and ".join(filter(None, ["" if self._exponential else self._shape(), self._pattern()]))
        return self._pattern() if self.diagnosis.model == "markov" else ""

    def _shape(self) -> str:
        if self._constant:
            return "the gaps are constant"
        kind = "bursty" if self._scv > 1.5 else "regular" if self._scv < 0.7 else "not exponential"
        return f"the gaps are {kind} (squared coefficient of variation {self._scv:.3g}, against 1 for Poisson)"

    def _pattern(self) -> str:
        """How the jobs depend on each other, if they do."""
        if self._dependence is not None:
            length, ratio = self._dependence
            if ratio > 1:
                return f"short gaps come in runs (most plainly over {length} jobs)"
            return "batches are alike in size" if np.mean(self._gaps == 0) > 0.3 else "long and short gaps take turns"
        if self._sizes is not None and evidence.dependence(self._load_gaps) is not None:
            return "large jobs come in runs"
        return ""

    def _chain_remarks(self) -> str:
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
        distinct = np.unique(self._gaps[:100_000][self._gaps[:100_000] > 0])[:20]
        steps = distinct / distinct[:1]
        return float(distinct[0]) if len(steps) and np.abs(steps - np.rint(steps)).max() < 0.01 else 0.0

    @cached_property
    def _exponential(self) -> bool:
        gaps = self._gaps
        if 0 < self._tick <= _FINE_TICK:  # Poisson arrivals are uniform within a tick, so this undoes the rounding
            jitter = np.random.default_rng(0).random(len(gaps)) * self._tick
            gaps = np.diff(np.sort(np.cumsum(gaps) + jitter), prepend=0)
        return not (self._constant and len(gaps) > 1) and evidence.is_exponential(gaps)

    @cached_property
    def _dependence(self) -> tuple[int, float] | None:
        if self._constant:
            return None
        return evidence.dependence(self._recorded_gaps) or evidence.pauses_cluster(self._gaps)

    @cached_property
    def _recorded_gaps(self) -> Array:
        return _merged(self._gaps, self._rounding)

    @cached_property
    def _sizes(self) -> Array | None:
        return evidence.local_sizes(self._work)

    @cached_property
    def _load_gaps(self) -> Array:
        """The gaps at which jobs of the mean size would bring the same load."""
        return self._gaps if self._sizes is None else self._gaps / self._sizes

    @cached_property
    def _bursts(self) -> Bursts:
        return Bursts(self._load_gaps, self._sizes)

    @cached_property
    def _chain(self) -> GapChain:
        return fit_chain(self._load_gaps, self._sizes, self._bursts)

    def _gap_law(self) -> float | Empirical:
        return self._mean_gap if self._constant else Empirical(self._recorded_gaps * self._mean_gap)


def _merged(values: Array, tolerance: float) -> Array:
    """The values, with those that differ only by rounding made equal to their mean. Zero stays zero."""
    order = np.argsort(values)
    ordered = values[order]
    groups = np.cumsum((np.diff(ordered, prepend=0) > tolerance) | ((ordered > 0) & (np.roll(ordered, 1) == 0)))
    groups -= groups[0]
    merged = np.empty_like(values)
    merged[order] = (np.bincount(groups, ordered) / np.bincount(groups))[groups]
    return merged
