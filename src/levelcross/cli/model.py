"""From the shared options to a trace and a queue."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import click

from levelcross.cli.options import POLICIES
from levelcross.models.queue import Queue
from levelcross.parts.policies import AcceptAll
from levelcross.parts.policy import Policy
from levelcross.traces import Trace, read_trace

_FLAGS = {"dayfirst": "dayfirst or --monthfirst"}


@dataclass(frozen=True)
class Description:
    """A model as the options give it. What was not given is None."""

    arrivals: Any = None
    work: Any = None
    policy: str | None = None
    limit: Any = None
    speed: Any = None
    vacation: Any = None
    trace: str | None = None
    fit: str | None = None
    #: The arguments of `read_trace` that were given.
    reading: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Description:
        """From a command's options. Those that are not about the model say how to read the trace."""
        own = {each.name for each in fields(cls)}
        reading = {name: value for name, value in options.items() if name not in own and value is not None}
        return cls(**{name: value for name, value in options.items() if name in own}, reading=reading)

    def with_default(self, name: str, value: Any) -> Description:
        """The same, with this value for an option that was not given."""
        return replace(self, **{name: value}) if getattr(self, name) is None else self

    @property
    def admission(self) -> Policy:
        """The policy with its limit."""
        if self.policy in (None, "none"):
            if self.limit is not None:
                raise click.UsageError("--limit needs a policy; add --policy partial, complete or impatience")
            return AcceptAll()
        if self.limit is None:
            raise click.UsageError(f"--policy {self.policy} needs --limit, in units of work")
        return POLICIES[self.policy](self.limit)

    @property
    def service(self) -> dict[str, Any]:
        """The policy and the speed, as `Queue`, `Trace.fit` and `Trace.replay` all take them."""
        return {"policy": self.admission, "speed": 1.0 if self.speed is None else self.speed}

    @cached_property
    def jobs(self) -> Trace:
        """The trace, read."""
        source = sys.stdin.buffer if self.trace == "-" else self.trace
        return read_trace(source, **{name.removesuffix("_column"): value for name, value in self.reading.items()})

    @cached_property
    def queue(self) -> Queue:
        """The model, as written or as fitted."""
        self._check_source()
        service = self.service
        if self.trace is None:
            return Queue(self.arrivals, self.work, **service, vacation=self.vacation)
        fitted = self.jobs.fit(**service, arrivals=self.fit or "auto")
        return fitted if self.vacation is None else fitted.replace(vacation=self.vacation)

    def spare(self, output: Path | None) -> None:
        """Refuses an output file that is the trace itself."""
        if (
            output is not None
            and self.trace is not None
            and output.resolve() == Path(self.trace).expanduser().resolve()
        ):
            raise click.UsageError(f"--output {output} would replace the trace; give another name")

    def _check_source(self) -> None:
        given = {each.name for each in fields(self) if getattr(self, each.name) is not None}
        if self.trace is not None:
            if clash := sorted(given & {"arrivals", "work"}):
                raise click.UsageError(f"--{clash[0]} cannot go with --trace, which gives both arrivals and work")
        elif stray := sorted({*self.reading, *(given & {"fit"})}):
            raise click.UsageError(f"--{_FLAGS.get(stray[0], stray[0].replace('_', '-'))} needs --trace FILE")
        elif missing := [f"--{name}" for name in ("arrivals", "work") if name not in given]:
            raise click.UsageError(f"missing {' and '.join(missing)}; give both --arrivals and --work, or --trace FILE")
