"""Recorded jobs: reading them, replaying them, fitting a model to them, and sizing a system for them."""

from levelcross.traces.comparison import Comparison, MeasureComparison, compare
from levelcross.traces.fitting import Diagnosis, FitWarning
from levelcross.traces.log_question import LOG_RTOL
from levelcross.traces.log_sizing import Sizing
from levelcross.traces.read import read_trace
from levelcross.traces.replay import Replay
from levelcross.traces.source import TraceSource, TraceWarning
from levelcross.traces.trace import Trace

__all__ = [
    "LOG_RTOL",
    "Comparison",
    "Diagnosis",
    "FitWarning",
    "MeasureComparison",
    "Replay",
    "Sizing",
    "Trace",
    "TraceSource",
    "TraceWarning",
    "compare",
    "read_trace",
]
