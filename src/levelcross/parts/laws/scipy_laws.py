"""The reading of any SciPy distribution: which kind it is, and whether it can be a law of work."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from levelcross.errors import ModelError
from levelcross.parts.frozen import describe
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.discrete import Empirical
from levelcross.parts.laws.scipy_continuous import Continuous, Histogram
from levelcross.parts.laws.scipy_lattice import lattice_law
from levelcross.parts.laws.scipy_view import ScipyView, ShiftedLatticeView, in_double_precision, restore_parameters


def from_scipy(value: Any, name: str) -> Law:
    """Reads a frozen or new-style distribution that is no mixture, or raises ModelError."""
    new_style = _check_kind(value, name)
    if new_style:
        restore_parameters(value)
    value = in_double_precision(value)
    lo, hi = _support(value, name)
    family = getattr(value, "dist", value)
    if hasattr(family, "xk"):
        return Empirical(np.asarray(family.xk, dtype=float) + (lo - float(family.xk[0])), family.pk)
    if hasattr(family, "_hbins"):
        return _histogram(value, family, lo, hi)
    # Every new-style law has both pdf and pmf, and its base classes are not public.
    if hasattr(value, "pdf") and all(base.__name__ != "DiscreteDistribution" for base in type(value).__mro__):
        return Continuous(ScipyView(value, new_style), lo, hi)
    view = ShiftedLatticeView(value) if hasattr(value, "kwds") else ScipyView(value, new_style)
    return lattice_law(view, lo, hi)


@cache
def families() -> dict[str, Any]:
    """SciPy's families of frozen distributions, by name. Text that names a law chooses among these and nothing else."""
    from scipy import stats

    return {
        name: item for name, item in vars(stats).items() if isinstance(item, stats.rv_continuous | stats.rv_discrete)
    }


def _check_kind(value: Any, name: str) -> bool:
    """Whether it is of the new style. Raises if it is no distribution with all its parameters."""
    if isinstance(value, type):
        raise ModelError(f"{name} is the class {value.__name__}; call it with its parameters")
    if hasattr(value, "atoms") and hasattr(value, "defect"):
        raise ModelError(f"{name} is {value!r}, which is a result; give Empirical(law.rvs(size)) in its place")
    if hasattr(value, "ccdf") and hasattr(value, "sample"):
        return True
    if hasattr(value, "state_laws"):
        raise ModelError(f"{name} is MarkovWork, which only a Queue's work may be; give one law")
    if not (hasattr(value, "sf") and hasattr(value, "rvs") and hasattr(value, "support")):
        remedy = "give a number, a SciPy distribution, Empirical, PhaseType or Mixture"
        if np.iterable(value) and not isinstance(value, str):
            remedy = "wrap observed values in Empirical"
        raise ModelError(f"{name} is {describe(value)}, which is no law; {remedy}")
    if getattr(value, "numargs", 0):
        raise ModelError(
            f"{name} is the family {value.name} without its parameters; call it: {value.name}({value.shapes})"
        )
    return False


def _support(value: Any, name: str) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        lo, hi = value.support()
    if np.size(lo) != 1 or np.size(hi) != 1:
        raise ModelError(f"{name} is {describe(value)}, an array of laws; give each parameter as one number")
    lo, hi = float(np.ravel(lo)[0]), float(np.ravel(hi)[0])
    if not lo <= hi or lo == math.inf:
        raise ModelError(f"{name} is {describe(value)}, whose parameters are invalid; check them against SciPy's docs")
    if lo < 0:
        raise ModelError(f"{name} is {describe(value)}, which reaches down to {lo:g}; shift it or truncate it at 0")
    return lo, hi


def _histogram(value: Any, family: Any, lo: float, hi: float) -> Law:
    # SciPy has no public access to the bins. Were the attribute to go, the general route would find them.
    bins = np.asarray(family._hbins, dtype=float)
    edges = lo + (bins - bins[0]) * ((hi - lo) / (bins[-1] - bins[0]))
    return Histogram(edges, value.pdf((edges[1:] + edges[:-1]) / 2) * np.diff(edges))
