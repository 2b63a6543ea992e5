"""A run as plain data. With the queue's arguments it is enough to walk the run again."""

from __future__ import annotations

from typing import Any

import numpy as np

from levelcross._core import simulate as core
from levelcross.simulation.bins import Histograms
from levelcross.simulation.motion import Motion
from levelcross.simulation.pilot import Pilot
from levelcross.simulation.run import Plan, Run, Tally
from levelcross.simulation.summary import Summary
from levelcross.simulation.walker import Records, WalkState


def as_data(summary: Summary) -> dict[str, Any]:
    run = summary.run
    tally = summary.tally
    return {
        "plan": run.plan._asdict(),
        "pilot": {**vars(run.pilot), "state": run.pilot.state._asdict()},
        "threads": run.threads,
        "batches": tally.batches,
        "highest": tally.highest,
        "histograms": None if tally.histograms is None else tally.histograms._asdict(),
    }


def from_data(motion: Motion, data: dict[str, Any]) -> Summary:
    pilot = Pilot(**{**data["pilot"], "state": WalkState(**data["pilot"]["state"])})
    run = Run(motion, Plan(**data["plan"]), pilot, data["threads"])
    histograms = None if data["histograms"] is None else Histograms(**data["histograms"])
    return Summary(run, Tally(by_name(data["batches"], core.SUMS), data["highest"], histograms))


def by_name(records: Records, layout: np.dtype[np.void]) -> Records:
    """Records in the layout of the compiled code, which may have gained or lost fields since they were stored."""
    result = np.zeros(records.shape, layout)
    for name in set(records.dtype.names or ()) & set(layout.names or ()):
        result[name] = records[name]
    return result
