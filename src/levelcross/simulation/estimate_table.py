"""The table of estimates that a simulation prints."""

from __future__ import annotations

import html
import math
from typing import Any

from levelcross.simulation.estimate import Estimate, finite_or_none

Row = tuple[str, str, str, str]


class EstimateTable:
    """A result whose scalar measures are estimates."""

    def _estimates(self) -> dict[str, Estimate]:
        """The measures that the table shows."""
        raise NotImplementedError

    def _length(self) -> tuple[str, int]:
        """What the run counted, and how many."""
        raise NotImplementedError

    @property
    def error(self) -> float:
        """The largest relative standard error of the scalar measures, leaving out events that were never seen."""
        return _largest_error(self._estimates())

    def to_dict(self) -> dict[str, Any]:
        """Each scalar measure's value, standard error and 95% interval as plain numbers, ready for JSON.

        Examples:
            >>> list(lc.Queue(0.5, stats.expon()).simulate(10_000, seed=1).to_dict()["mean_workload"])
            ['value', 'stderr', 'interval']
        """
        estimates = self._estimates()
        measures = {name: estimate.to_dict() for name, estimate in estimates.items()}
        unit, count = self._length()
        return {**measures, "error": finite_or_none(_largest_error(estimates)), unit: count}

    def rows(self) -> list[Row]:
        """The table as text: a heading, and then a row for each scalar measure.

        Examples:
            >>> lc.Queue(0.5, stats.expon()).simulate(10_000, seed=1).rows()[0]
            ('measure', 'value', 'stderr', '95% interval')
        """
        rows = [("measure", "value", "stderr", "95% interval")]
        for name, estimate in self._estimates().items():
            low, high = estimate.interval()
            rows.append((name, f"{estimate.value:.6g}", f"{estimate.stderr:.2g}", f"{low:.6g} to {high:.6g}"))
        return rows

    _rows = rows  # the command line reads it by this name

    def _title(self) -> str:
        unit, count = self._length()
        return f"Simulation of {count:,} {unit}"

    def __repr__(self) -> str:
        return "\n".join([self._title(), *("  {:<23}{:<13}{:<10}{}".format(*row) for row in self.rows())])

    def _repr_html_(self) -> str:
        heading, *body = self.rows()
        rows = [_html_row(heading, "th"), *(_html_row(row, "td") for row in body)]
        return f"<table><caption>{self._title()}</caption>{''.join(rows)}</table>"


def _largest_error(estimates: dict[str, Estimate]) -> float:
    # The utilization is the idle probability over again.
    distinct = (each for name, each in estimates.items() if name != "utilization")
    return max((each.stderr / each.value for each in distinct if each.value > 0), default=math.inf)


def _html_row(row: Row, tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
