"""The private paths that version 0.1 wrote into its pickles, and where those things are now.

Later pickles name only `levelcross._pickling`, so this table grows only when one of its targets moves again.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

from levelcross._pickling import made

#: For each old module, the new one. A name that went elsewhere, or was changed, has an entry in `_NAMES`.
_MODULES = {
    "analysis.accuracy": "results.accuracy",
    "analysis.arguments": "results.arguments",
    "analysis.asymptotics": "analysis.asymptotics.formulas",
    "analysis.distribution": "results.distribution",
    "analysis.mountain": "analysis.on_off.mountain_state",
    "analysis.passage": "analysis.passage.first_passage",
    "analysis.renewal": "analysis.steady.renewal",
    "analysis.renewal.maximum": "analysis.passage.renewal_maximum",
    "analysis.simulation": "simulation",
    "analysis.simulation.bins": "simulation.bins",
    "analysis.simulation.dynamics": "simulation.motion",
    "analysis.simulation.estimate": "simulation.estimate",
    "analysis.simulation.observed": "simulation.observed",
    "analysis.simulation.path": "simulation.path",
    "analysis.simulation.results": "simulation.outcomes",
    "analysis.simulation.run": "simulation.run",
    "analysis.simulation.summary": "simulation.summary",
    "analysis.steady": "analysis.steady.steady_state",
    "analysis.system": "parts.system",
    "analysis.two_boundaries": "analysis.transient",
    "analysis.two_boundaries.transient": "analysis.transient.transient_law",
    "parts.families": "parts.laws.families",
    "parts.law": "parts.laws.base",
    "parts.laws": "parts.laws.builtin",
    "parts.phase_type": "parts.laws.phase_type",
    "parts.scipy_laws": "parts.laws.scipy_laws",
    "parts.stretched": "parts.laws.stretched",
    "traces.bursts": "traces.fitting.bursts",
    "traces.chain": "traces.fitting.gap_chain",
}
_NAMES = {
    "analysis.renewal.maximum.renewal_cycle_maximum": "_moved.cycle_maximum",
    "analysis.two_boundaries.transient.transient": "_moved.transient",
    "parts.scipy_laws.Continuous": "parts.laws.scipy_continuous.Continuous",
    "parts.scipy_laws.Histogram": "parts.laws.scipy_continuous.Histogram",
    "parts.scipy_laws.LongLattice": "parts.laws.scipy_lattice.LongLattice",
    "parts.scipy_laws._View": "parts.laws.scipy_view.ScipyView",
    "analysis.simulation.bins.Grid": "simulation.bins.Bins",
    "analysis.simulation.dynamics.Dynamics": "simulation.motion.Motion",
}
#: Old modules whose path still exists. Each sets its own `__getattr__` to a `finder`.
_STILL_THERE = {"analysis.asymptotics", "analysis.passage", "analysis.steady", "parts.laws"}


def cycle_maximum(system: Any) -> Any:
    """Asks the public model, so that the law is stored again by public names."""
    return made("Queue", system.arguments()).cycle_maximum()


def transient(system: Any, time: float, start: float) -> Any:
    """Likewise."""
    return made("Queue", system.arguments()).transient(time, start)


def finder(old_module: str) -> Callable[[str], Any]:
    """A module's `__getattr__` that finds the names which it held in version 0.1."""
    old = old_module.removeprefix("levelcross.")

    def find(name: str) -> Any:
        # A name in lower case may be a submodule that is being imported, which must not set off other imports.
        if name.startswith("__") or (old in _STILL_THERE and name[0].islower()):
            raise AttributeError(f"module {old_module!r} has no attribute {name!r}")
        module, _, new_name = _NAMES.get(f"{old}.{name}", f"{_MODULES[old]}.{name}").rpartition(".")
        return getattr(import_module(f"levelcross.{module}"), new_name)

    return find


def register() -> None:
    """Puts an empty stand-in at each old path. It imports the new module only if a pickle asks for a name."""
    for old in _MODULES.keys() - _STILL_THERE:
        stand_in = ModuleType(f"levelcross.{old}")
        vars(stand_in).update(__getattr__=finder(stand_in.__name__), __path__=[])
        sys.modules[stand_in.__name__] = stand_in
