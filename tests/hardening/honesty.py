"""Holds stated errors against true ones, on seeded random models that have an independent answer.

Each `honest_<route>.py` here has `values(seed)`, which yields `(label, value, exact value, stated relative error)`.
`python tests/hardening/honesty.py ROUTE FIRST LAST` tries those seeds; the route may be `all`.
"""

import math
import sys
import warnings
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

import levelcross as lc

ROUTES = sorted(path.stem.removeprefix("honest_") for path in Path(__file__).parent.glob("honest_*.py"))
#: No stated error is held to less than this.
FLOOR = 1e-12
#: The true error may exceed the stated one in this share of the values, and by at most this factor.
MOST_EXCEEDED, WORST_FACTOR = 0.005, 10


@dataclass
class Record:
    values: int = 0
    refused: list = field(default_factory=list)
    #: For each value whose true error exceeds the stated one: the factor, and what it was.
    exceeded: list = field(default_factory=list)

    @property
    def worst(self):
        return max((factor for factor, _ in self.exceeded), default=0.0)

    @property
    def is_honest(self):
        return self.values > 0 and len(self.exceeded) <= MOST_EXCEEDED * self.values and self.worst < WORST_FACTOR


def true_error(value, exact):
    if value == exact:
        return 0.0
    error = abs(value / exact - 1) if exact and math.isfinite(abs(exact)) else math.inf
    return math.inf if math.isnan(error) else error


def add_route(record, route, seeds):
    values = import_module(f"honest_{route}").values
    for seed in seeds:
        try:
            with warnings.catch_warnings(action="ignore", category=lc.AccuracyWarning):
                for label, value, exact, stated in values(seed):
                    record.values += 1
                    factor = true_error(float(value), float(exact)) / max(stated, FLOOR)
                    if not factor <= 1:
                        found = f"{route} {seed}, {label}: {float(value)!r} for {float(exact)!r}, stated {stated:.1e}"
                        record.exceeded.append((math.inf if math.isnan(factor) else factor, found))
        except lc.AccuracyError as error:
            record.refused.append(f"{route} {seed}: {error}")
    return record


def main(route, first, last):
    record = Record()
    for name in ROUTES if route == "all" else [route]:
        before = record.values
        add_route(record, name, range(int(first), int(last)))
        print(f"{name}: {record.values - before} values", flush=True)
    for refusal in record.refused:
        print(f"refused: {refusal}")
    for factor, found in sorted(record.exceeded):
        print(f"{factor:.1f} times: {found}")
    print(f"{len(record.exceeded)} of {record.values} exceed their stated error; {len(record.refused)} models refused")
    return not record.is_honest


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
