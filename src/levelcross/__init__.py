"""Exact answers for queues, dams and reserves with a limit on their workload.

Each name is imported when it is first used, so that a program pays only for what it asks.
"""

from importlib import import_module

from levelcross import _moved

__version__ = "0.2.0"

#: For each module, its public names. `__init__.pyi` lists the same for type checkers.
_EXPORTS = {
    "analysis.asymptotics.formulas": ["Asymptotics"],
    "analysis.levy.process": ["ScaleFunction"],
    "analysis.on_off.mountain_state": ["MountainState"],
    "analysis.periods": ["Period"],
    "analysis.steady.steady_state": ["SteadyState"],
    "errors": [
        "AccuracyError",
        "AccuracyWarning",
        "LevelcrossError",
        "ModelError",
        "TraceError",
        "UnstableError",
        "UnsupportedError",
    ],
    "models.dual": ["Dual"],
    "models.levy": ["LevyProcess"],
    "models.mountain": ["Mountain"],
    "models.queue": ["Queue"],
    "models.risk": ["RiskProcess"],
    "parts.arrivals": ["MarkovArrivals", "Renewal"],
    "parts.laws.builtin": ["Empirical", "Mixture"],
    "parts.laws.phase_type": ["PhaseType"],
    "parts.laws.stretched": ["Stretched"],
    "parts.markov_work": ["MarkovWork"],
    "parts.policies": ["AcceptAll", "Balking", "CompleteRejection", "Impatience", "PartialRejection"],
    "parts.policy": ["Policy"],
    "parts.rates": ["Piecewise"],
    "parts.target": ["Target"],
    "planning": ["solve_many", "sweep"],
    "results.distribution": ["Distribution"],
    "simulation": ["Estimate", "MountainSimulation", "Observed", "ObservedCount", "SamplePath", "Simulation"],
    "simulation.reserve": ["ReservePath", "RuinSimulation"],
    "storage": ["load", "save"],
    "traces": [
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
    ],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted([*_HOMES, "plots"])


def __getattr__(name: str) -> object:
    if name == "plots":
        return import_module("levelcross.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'levelcross' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"levelcross.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_moved.register()
