"""Every public class, function and method has an example, and every example runs."""

import doctest
import inspect
import re
from types import FunctionType

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import levelcross as lc

matplotlib.use("Agg")

#: Members that serve the solvers. They keep working, and are not in the reference.
INTERNAL = {
    "biased_table",
    "continuous_table",
    "exact_at_zero",
    "log_continuous",
    "log_part",
    "lower_table",
    "mass_at",
    "rule",
    "table",
    "table_error",
    "table_up_to",
    "with_atoms",
}


def public_things():
    """Each public class and function, and each method at the place where it is documented."""
    things = {f"plots.{name}": getattr(lc.plots, name) for name in lc.plots.__all__}
    for name in set(lc.__all__) - {"plots"}:
        thing = things[name] = getattr(lc, name)
        for member in dir(thing) if inspect.isclass(thing) else ():
            if member.startswith("_") or member in INTERNAL:
                continue
            owners = [base for base in thing.__mro__ if member in vars(base) and base.__module__.startswith("level")]
            documented = [base for base in owners if getattr(base, member).__doc__] or owners
            if documented and isinstance(vars(documented[0])[member], FunctionType | classmethod | staticmethod):
                things[f"{documented[0].__name__}.{member}"] = getattr(documented[0], member)
    return things


THINGS = public_things()


@pytest.mark.parametrize("name", sorted(THINGS))
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"lc": lc, "np": np, "stats": stats}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(THINGS[name]) or "", scope, name, None, None)
    assert example.examples, f"{name} has no example"
    options = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed = doctest.DocTestRunner(optionflags=options).run(example).failed
    pyplot.close("all")
    assert not failed


def test_no_public_call_returns_any():
    functions = {name: thing for name, thing in THINGS.items() if not inspect.isclass(thing)}
    returns = {name: str(inspect.signature(thing).return_annotation) for name, thing in functions.items()}
    assert [name for name, returned in returns.items() if re.fullmatch(r"Any|tuple\[Any.*|.*_empty.*", returned)] == []
