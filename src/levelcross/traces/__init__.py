"""Recorded jobs: reading them, replaying them, and fitting a model to them."""

from levelcross.traces.fitting import Diagnosis, FitWarning
from levelcross.traces.read import read_trace
from levelcross.traces.replay import Replay
from levelcross.traces.source import TraceSource, TraceWarning
from levelcross.traces.trace import Trace

__all__ = ["Diagnosis", "FitWarning", "Replay", "Trace", "TraceSource", "TraceWarning", "read_trace"]
