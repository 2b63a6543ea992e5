"""Choosing a model of a trace's arrivals and work together, and saying what it misses."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from levelcross._types import Array
from levelcross.errors import ModelError
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.laws.builtin import Empirical
from levelcross.parts.markov_work import MarkovWork
from levelcross.results.accuracy import warn
from levelcross.traces.fitting import evidence
from levelcross.traces.fitting.arrival_fitter import ArrivalFitter
from levelcross.traces.fitting.diagnosis import Diagnosis, FitWarning, title
from levelcross.traces.fitting.swings import Mismatch
from levelcross.traces.fitting.work_em import WorkChain, WorkSearch

_ARRIVAL_MODELS = ("auto", "poisson", "renewal", "markov")
_WORK_MODELS = ("auto", "independent", "markov")
#: A model's swings are known to be too small when they fall short by this many standard errors. Over all the lengths
#: and tilts, a true model does so by chance in about one trace in a few hundred.
_MISSED = 4.0


class FittedParts(NamedTuple):
    """What a queue takes from a fit."""

    arrivals: float | Renewal | MarkovArrivals
    work: float | Empirical | MarkovWork
    note: str


class ModelChooser:
    """The tests and fits of one trace, each made when it is first needed and then kept.

    Runs of large jobs become `MarkovWork` where the arrivals are Poisson or evenly spaced. With other arrivals they go
    into the chain of the gaps, which is then fitted to the load. That keeps how sizes and gaps swing together, which
    two separate chains would lose, and the model can be solved without simulation.
    """

    def __init__(self, times: Array, work: Array) -> None:
        self._times = times
        self._work = work
        self._gaps = ArrivalFitter(times)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """The simplest model that the data support."""
        has_runs = self._takes_markov_work("auto")
        fitter = self._fitter("auto", has_runs)
        model, reason = fitter.choice
        return Diagnosis(
            model=model,
            reason=reason + (self._work_remark(model) if has_runs else "") + fitter.caveats(),
            poisson=fitter.is_poisson,
            scv=fitter.scv,
            correlation=fitter.correlation,
            tied_fraction=fitter.tied_fraction,
            work_model="markov" if has_runs else "independent",
            misses=self._misses(fitter, model, has_runs),
        )

    def parts(self, arrivals: str, work: str, pace: float = 1.0) -> FittedParts:
        """The fitted parts of these kinds, for jobs that come `pace` times as fast. It warns of what they miss."""
        arrivals = _checked("arrivals", arrivals, _ARRIVAL_MODELS)
        work = _checked("work", work, _WORK_MODELS)
        has_runs = (
            self._takes_markov_work(arrivals) if work == "auto" else work == "markov" and bool(np.ptp(self._work))
        )
        fitter = self._fitter(arrivals, has_runs)
        remark = ""
        if arrivals == "auto":
            model, reason = fitter.choice
            note = f"{title(model)} arrivals, because {reason}"
            remark = fitter.caveats()
        else:
            model = arrivals
            note = f"{title(model)} arrivals, as asked"
        if arrivals != "auto" and (objection := fitter.objection(model)):
            note += f", although {objection}"
            advice = 'The loss may be far out: use arrivals="auto" (--fit auto), or compare with the replay.'
            warn(FitWarning(f"{note}. {advice}"))
        else:
            if arrivals == "markov":
                note += fitter.chain_remarks()
            for miss in self._misses(fitter, model, has_runs):
                warn(FitWarning(f"{miss}. Its losses and waits may be too low: compare with the replay."))
        if has_runs:
            process = fitter.arrivals("constant" if model == "renewal" and fitter.is_even else model, pace)
            return FittedParts(process, self._markov_work, note + self._work_remark(model) + remark)
        sizes = Empirical(self._work) if np.ptp(self._work) else float(self._work[0])
        return FittedParts(fitter.arrivals(model, pace), sizes, note + remark)

    def _takes_markov_work(self, arrivals: str) -> bool:
        if self._local_sizes is None or arrivals == "markov":
            return False
        if self._gaps.is_even:
            suits = arrivals in ("auto", "renewal")
        else:
            suits = self._gaps.is_poisson and arrivals in ("auto", "poisson")
        return suits and self._runs_matter

    def _fitter(self, arrivals: str, has_runs: bool) -> ArrivalFitter:
        """That of the gaps alone; or that of the load, if the sizes drift and the work will not say so."""
        is_left_out = self._gaps.is_even and arrivals != "markov"
        return self._gaps if has_runs or is_left_out or self._local_sizes is None else self._load

    def _misses(self, fitter: ArrivalFitter, model: str, has_runs: bool) -> tuple[str, ...]:
        shortfalls: dict[str, Mismatch] = {}
        if bursts := fitter.worst_shortfall(model):
            shortfalls["bursts of arrivals"] = bursts
        if has_runs:
            shortfalls["swings of the work"] = self._search.swings.worst_shortfall(self._search.of_chain(self._chain))
        elif self._local_sizes is not None and fitter is self._gaps:
            shortfalls["swings of the work"] = self._search.swings.worst_shortfall(self._search.of_independent())
        return tuple(
            f"the fitted model has weaker {what} than the log, most plainly over {length:,} job{'s' * (length > 1)}"
            for what, (length, errors) in shortfalls.items()
            if errors > _MISSED
        )

    def _work_remark(self, model: str) -> str:
        states = len(self._chain.shares)
        remark = f"; large jobs come in runs, so the work follows a Markov chain of {states} state{'s' * (states > 1)}"
        if model == "renewal" and self._gaps.is_even and self._gaps.scv:
            remark += ", and the gaps are taken as constant"
        return remark

    @cached_property
    def _runs_matter(self) -> bool:
        """Whether a chain matches the swings of the work plainly better than independent sizes do."""
        search = self._search
        is_better = search.swings.is_plainly_better(search.of_chain(self._chain), search.of_independent())
        return is_better and len(self._chain.shares) > 1

    @cached_property
    def _local_sizes(self) -> Array | None:
        return evidence.local_sizes(self._work[1:])

    @cached_property
    def _load(self) -> ArrivalFitter:
        return ArrivalFitter(self._times, self._local_sizes)

    @cached_property
    def _search(self) -> WorkSearch:
        return WorkSearch(self._work)

    @cached_property
    def _chain(self) -> WorkChain:
        return self._search.fit()

    @cached_property
    def _markov_work(self) -> MarkovWork:
        return self._search.as_work(self._chain)


def _checked(name: str, model: str, models: tuple[str, ...]) -> str:
    if not isinstance(model, str) or model.lower() not in models:
        raise ModelError(f"{name} is {model!r}; give one of {', '.join(map(repr, models))}")
    return model.lower()
