"""From the shared options to a trace and a queue."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import levelcross as lc
from levelcross._progress import PROGRESS
from levelcross.cli.answer import Answer
from levelcross.cli.options import POLICIES
from levelcross.parts.frozen import describe

if TYPE_CHECKING:
    from levelcross.storage import Model

#: The options whose flag is not their name with dashes.
_FLAGS = {"dayfirst": "dayfirst or --monthfirst"}
_POLICY_WORDS = {
    "AcceptAll": "every job is admitted",
    "PartialRejection": "what exceeds the limit is lost",
    "CompleteRejection": "a job that does not fit under the limit is refused",
    "Impatience": "a job that finds more than the limit ahead of it abandons",
}


def flag(name: str) -> str:
    """An option as it is typed."""
    return "--" + _FLAGS.get(name, name.replace("_", "-"))


@dataclass(frozen=True)
class Description:
    """A model as the options give it. What was not given is None."""

    arrivals: Any = None
    work: Any = None
    policy: str | None = None
    limit: Any = None
    speed: Any = None
    vacation: Any = None
    servers: int | None = None
    routing: str | None = None
    capacity: int | None = None
    model: str | None = None
    trace: str | None = None
    fit: str | None = None
    fit_work: str | None = None
    #: The options that say how to read the trace.
    reading: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Mapping[str, Any], *outputs: Path | None) -> Description:
        """From a command's options, checked against each other and against the files that it is to write."""
        own = {each.name for each in fields(cls)}
        reading = {name: value for name, value in options.items() if name not in own and value not in (None, ())}
        description = cls(**{name: value for name, value in options.items() if name in own}, reading=reading)
        description._check_sources()
        description._spare_inputs([path for path in outputs if path is not None])
        return description

    def with_default(self, name: str, value: Any) -> Description:
        """The same, with this value for an option that was not given."""
        return replace(self, **{name: value}) if getattr(self, name) is None else self

    @cached_property
    def saved(self) -> Model | None:
        """What --model holds."""
        return None if self.model is None else lc.load(self.model)

    @property
    def is_fitted(self) -> bool:
        """Whether the model's arrivals and work come from a log, now or when it was saved."""
        if self.trace is not None:
            return True
        if not isinstance(self.saved, lc.Queue) or not self.saved.note:
            return False
        # A fit always leaves a note, but so may a user, on a model whose every digit counts.
        has_fitted_work = isinstance(self.saved.work, lc.Empirical | lc.MarkovWork)
        return has_fitted_work or isinstance(self.saved.arrivals, lc.Renewal | lc.MarkovArrivals)

    @cached_property
    def service(self) -> dict[str, Any]:
        """How jobs are served, as `Queue`, `Trace.fit` and `Trace.replay` all take it."""
        defaults = {"speed": 1.0, "servers": 1, "routing": "least-work", "capacity": None}
        service = {name: getattr(self._saved_queue, name, default) for name, default in defaults.items()}
        service |= {name: getattr(self, name) for name in defaults if getattr(self, name) is not None}
        return {"policy": self._admission(), **service}

    @property
    def fitting(self) -> dict[str, Any]:
        """The choices of `Trace.fit`."""
        return {"arrivals": self.fit or "auto", "work": self.fit_work or "auto"}

    @cached_property
    def jobs(self) -> lc.Trace:
        """The trace, read."""
        PROGRESS.step = "Reading the log"
        arguments = {name.removesuffix("_column"): value for name, value in self.reading.items()}
        if weights := arguments.pop("work_weight", None):
            arguments["work"] = dict(weights)
        source: Any = sys.stdin.buffer if self.trace == "-" else self.trace
        return lc.read_trace(source, work_each=self.work, **arguments)

    @cached_property
    def queue(self) -> lc.Queue:
        """The model, as written, saved or fitted."""
        service = self.service
        if self._saved_queue is not None:
            own = ("vacation",) if self.trace is not None else ("arrivals", "work", "vacation")
            changes = {name: getattr(self, name) for name in own if getattr(self, name) is not None}
            return self._saved_queue.replace(**service, **changes)
        if self.trace is not None:
            jobs = self.jobs
            PROGRESS.step = "Fitting a model"
            fitted = jobs.fit(**service, **self.fitting)
            return fitted if self.vacation is None else fitted.replace(vacation=self.vacation)
        if missing := [flag(name) for name in ("arrivals", "work") if getattr(self, name) is None]:
            raise click.UsageError(
                f"missing {' and '.join(missing)}; give both --arrivals and --work, or --trace FILE, or --model FILE"
            )
        return lc.Queue(self.arrivals, self.work, **service, vacation=self.vacation)

    def say_read(self, answer: Answer, sought: str | None = None) -> None:
        """Says what the trace holds, if there is one, with its load unless the speed is what is sought."""
        if self.trace is not None:
            speed = None if sought == "speed" and self.speed is None else self.service["speed"]
            answer.say_read(self.jobs.describe(speed, servers=self.service["servers"]), self.read_data())

    @property
    def time_unit(self) -> str:
        """The unit of time in words. Only a log with dates or a stated unit has one that is known."""
        source = None if self.trace is None else self.jobs.source
        return "seconds" if source is not None and source.time_unit is not None else "units of time"

    def read_data(self) -> dict[str, Any]:
        """What was read, for JSON."""
        source = self.jobs.source
        return {**(source.to_dict() if source else {}), "duration": self.jobs.duration}

    @property
    def _saved_queue(self) -> lc.Queue | None:
        if self.saved is None or isinstance(self.saved, lc.Queue):
            return self.saved
        remedy = "use Python for it" if isinstance(self.saved, lc.Mountain) else "use levelcross ruin"
        raise click.UsageError(f"--model {self.model!r} holds a {type(self.saved).__name__}, and no queue; {remedy}")

    def _admission(self) -> lc.Policy:
        saved = lc.AcceptAll() if self._saved_queue is None else self._saved_queue.policy
        if self.policy is None and self.limit is None:
            return saved
        kind: Any = type(saved) if self.policy is None else getattr(lc, POLICIES[self.policy])
        if kind in (lc.AcceptAll, lc.Balking):
            if self.limit is not None:
                raise click.UsageError("--limit needs a policy; add --policy partial, complete or impatience")
            return lc.AcceptAll()
        limit = getattr(saved, "limit", None) if self.limit is None else self.limit
        if limit is None:
            raise click.UsageError(f"--policy {self.policy} needs --limit, in units of work")
        policy: lc.Policy = kind(limit)
        return policy

    def _check_sources(self) -> None:
        choices = [name for name in ("fit", "fit_work") if getattr(self, name) is not None]
        if self.trace is None:
            if stray := sorted([*self.reading, *choices]):
                raise click.UsageError(f"{flag(stray[0])} needs --trace FILE")
            return
        if self.arrivals is not None:
            raise click.UsageError("--arrivals cannot go with --trace, which gives the arrivals")
        if self.work is not None and not isinstance(self.work, float):
            raise click.UsageError("--work with a law cannot go with --trace; give one number as the work of every job")
        if self.model is not None and choices:
            raise click.UsageError(f"{flag(choices[0])} cannot go with --model, which is fitted already")
        work = [flag(name) for name in ("work_column", "work_weight") if name in self.reading]
        if len(work := work + ["--work"] * (self.work is not None)) > 1:
            raise click.UsageError(f"{work[1]} cannot go with {work[0]}; give one of them")
        names = [name for name, _ in self.reading.get("work_weight", ())]
        if len(set(names)) < len(names):
            raise click.UsageError("--work-weight names a column twice; give each once")

    def _spare_inputs(self, outputs: list[Path]) -> None:
        inputs = {Path(name).expanduser().resolve(): kind for kind in ("trace", "model") if (name := vars(self)[kind])}
        for path in outputs:
            if path.resolve() in inputs:
                raise click.UsageError(f"{str(path)!r} would replace the {inputs[path.resolve()]}; give another name")


def setting(service: Mapping[str, Any], queue: lc.Queue | None = None) -> dict[str, str]:
    """A system in words, for a page. Without a queue, the jobs are those of a log."""
    rows = {}
    if queue is not None and not queue.note:
        is_rate = isinstance(queue.arrivals, float)
        rows["arrivals"] = f"Poisson, {queue.arrivals:.6g} per unit time" if is_rate else shown(queue.arrivals)
        rows["work of a job"] = shown(queue.work)
    policy = service["policy"]
    rows["servers"] = str(service["servers"]) + (f", {service['routing']} routing" if service["servers"] > 1 else "")
    rows["speed of a server"] = shown(service["speed"])
    rows["policy"] = _POLICY_WORDS.get(type(policy).__name__) or shown(policy)
    if hasattr(policy, "limit"):
        rows["limit, in units of work"] = shown(policy.limit)
    if service["capacity"] is not None:
        rows["capacity, in jobs"] = str(service["capacity"])
    if queue is not None and queue.vacation is not None:
        rows["vacation"] = shown(queue.vacation)
    return rows


def service_of(queue: lc.Queue) -> dict[str, Any]:
    """How a queue serves its jobs, as `Description.service` has it."""
    return {name: getattr(queue, name) for name in ("policy", "speed", "servers", "routing", "capacity")}


def shown(value: Any) -> str:
    """An argument for people to read."""
    return f"{value:.6g}" if isinstance(value, float) else describe(value)
