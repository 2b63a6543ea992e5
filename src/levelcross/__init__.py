"""Exact answers for queues, dams and reserves with a limit on their workload."""

from levelcross.errors import (
    AccuracyError,
    AccuracyWarning,
    LevelcrossError,
    ModelError,
    TraceError,
    UnstableError,
    UnsupportedError,
)

__all__ = [
    "AccuracyError",
    "AccuracyWarning",
    "LevelcrossError",
    "ModelError",
    "TraceError",
    "UnstableError",
    "UnsupportedError",
]
