"""Reads a `Simulation` that version 0.1 pickled.

That pickle holds the private objects of its time. They load as bare instances of today's classes of the same names,
whose attributes are read here and whose methods are never called.
"""

from __future__ import annotations

import pickle
from typing import Any

from levelcross._core import simulate as core
from levelcross.parts.arrivals import Poisson
from levelcross.parts.policies import AcceptAll, Balking, CompleteRejection, Impatience, PartialRejection, Policy
from levelcross.parts.system import System, make_system
from levelcross.simulation.bins import Histograms
from levelcross.simulation.motion import Motion
from levelcross.simulation.pilot import Pilot
from levelcross.simulation.run import Plan, Run, Tally
from levelcross.simulation.storage.plain_run import by_name
from levelcross.simulation.summary import Summary
from levelcross.simulation.walker import WalkState

_LIMITED = {
    core.Entry.PARTIAL: PartialRejection,
    core.Entry.COMPLETE: CompleteRejection,
    core.Entry.IMPATIENCE: Impatience,
}


def read_simulation(state: dict[str, Any]) -> tuple[System, Summary]:
    old_run = state["_summary"].run
    system = _system(pickle.loads(old_run.dynamics))
    motion = Motion.of_queue(system)
    old = old_run.pilot
    pilot = Pilot(WalkState.at(motion, old.level), old.level, old.memory, old.settled, old.climbing, old.marks)
    plan = Plan(
        old_run.arrivals,
        old_run._entropy,
        streams=old_run._lanes,
        lead_in=old_run._warm_up,
        lanes=old_run._lanes,
        warm_up=0,
        same_jobs=False,
    )
    return system, Summary(Run(motion, plan, pilot, None), _tally(state["_summary"].tally, motion))


def _system(old: Any) -> System:
    arrivals = old.arrivals.rate.given if isinstance(old.arrivals, Poisson) else old.arrivals
    vacation = None if old.vacation is None else old.vacation.given
    return make_system(arrivals, old.work.given, _policy(old), old.fall.given, vacation)


def _policy(old: Any) -> Policy:
    if old.rule in _LIMITED:
        return _LIMITED[old.rule](old.limit.given)
    if old.rule == core.Entry.BALKING:
        return Balking(old.join.given)
    return AcceptAll() if old.policy is None else old.policy


def _tally(old: Any, motion: Motion) -> Tally:
    histograms = Histograms(by_name(old.bins, core.BIN), by_name(old.ends, core.ENDS))
    if motion.is_straight:
        histograms.ends_from_levels(motion.straight_speed)
    batches = by_name(old.batches, core.SUMS)
    batches["server_time"] = batches["time"]
    # Only the total is ever read.
    found_by_admitted, _, found_by_refused = histograms.levels["squares"].sum(axis=1)
    batches["found_squares"][0] = found_by_admitted + found_by_refused
    return Tally(batches, old.highest, histograms)
