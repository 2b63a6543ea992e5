"""The hidden chain behind the arrivals and their work, in the coordinates that the sweep solves in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from levelcross._types import Array
from levelcross.parts import chains
from levelcross.parts.arrivals import MarkovArrivals, Poisson
from levelcross.parts.laws.base import Law
from levelcross.parts.system import System
from levelcross.solvers.two_boundary.blocks import CellKernel
from levelcross.solvers.two_boundary.forward import JobStream, PhaseCoupling


class PhaseChain:
    """The phases that recur. A phase is that of the arrivals, together with the state of the next job's work.

    The coordinates make the conservation of flow exact. The first unknown is a multiple of the stationary law and the
    others sum to zero. The first equation is the sum of them all. The generator's first row and column are then zero,
    and rounding cannot feed the constant mode.

    Poisson arrivals have one phase and the rate 1 here: time is counted in expected arrivals.

    Args:
        system: With Markov or Poisson arrivals.
        share: The chance that a job comes to this server. The work's chain steps at every job.

    Attributes:
        laws: Of the work, in the states that recur.
        states: For each phase, its index in `laws`.
        arrival_phases: For each phase, that of the arrivals.
        arrival_phase_count: How many the arrivals have, with those that do not recur.
        unknowns: As [unknown, phase].
        arriving: The rates of the changes of phase that bring a job.
        rates: The rate of jobs, as [unknown, state].
        mean_rate: That of all jobs.
        events: The rate at which anything happens in each phase.
    """

    def __init__(self, system: System, share: float = 1.0) -> None:
        silent, arriving, stationary = _product_chain(system, share)
        kept = (-stationary).argsort(kind="stable")[: np.count_nonzero(stationary)]
        self._stationary = stationary[kept]
        self.arriving = arriving[kept[:, None], kept]
        self._generator = _generator((silent + arriving)[kept[:, None], kept])
        leaving = -self._generator.diagonal()
        self.events = leaving + self.arriving.diagonal()

        laws = (system.work,) if system.markov_work is None else system.markov_work.state_laws
        self.arrival_phases, states = np.divmod(kept, len(laws))
        self.arrival_phase_count = len(stationary) // len(laws)
        used = sorted(set(states.tolist()))
        self.states = np.array(used).searchsorted(states)
        self.laws: list[Law] = [laws[state] for state in used]

        identity = np.eye(len(kept))
        self.unknowns = identity - identity[0]
        self.unknowns[0] = self._stationary
        # The sum of all the equations comes first, and takes the place of the busiest phase's own.
        busiest = int((self._stationary * leaving).argmax())
        self._equations = identity[:, [busiest, *range(busiest), *range(busiest + 1, len(kept))]]
        self._equations[:, 0] = 1.0
        self.rates = (self.unknowns * self.arriving.sum(axis=1)) @ identity[self.states, : len(used)]
        self.mean_rate = float(self.rates[0].sum())

    def coupling(self, kernels: Sequence[CellKernel], vacations: bool, idle_moves: Array | None) -> PhaseCoupling:
        """The problem for the sweep.

        Its parameters at the start are the chances of being idle, or the rates at which vacations begin.

        Args:
            kernels: One for each of the `laws`.
            vacations: Whether the server takes them.
            idle_moves: Rates of further changes of the arrivals' phase, which happen only at level zero.
        """
        mass = self.unknowns @ self._equations
        mass[0, 0], mass[1:, 0] = 1.0, 0.0
        mixing = self._conserving(self._generator)
        mixing[0] = 0.0
        streams = []
        for state, kernel in enumerate(kernels):
            own = self.states == state
            sending = self.unknowns[:, own]
            landing = self.arriving[own] @ self._equations
            # Every kernel has the vacations as its source, so the first stream takes them all.
            jobs = mass * (state == 0) if vacations else sending @ landing
            streams.append(JobStream(kernel, sending, landing, jobs))
        influx = 0 * mixing if vacations else -mixing
        if idle_moves is not None:
            same_state = self.states[:, None] == self.states
            moves = idle_moves[np.ix_(self.arrival_phases, self.arrival_phases)] * same_state
            influx -= self._conserving(_generator(moves))
        return PhaseCoupling(tuple(streams), mass, mixing, influx, self.mean_rate, self._bursts(streams, mass, mixing))

    def _conserving(self, generator: Array) -> Array:
        matrix: Array = self.unknowns @ generator @ self._equations
        matrix[:, 0] = 0.0
        return matrix

    def _bursts(self, streams: list[JobStream], mass: Array, mixing: Array) -> float:
        """The integral over time of the autocovariance of the rate of work, in squared typical jobs."""
        work = streams[0].sending @ streams[0].landing
        if len(streams) > 1:
            sizes = np.array([law.scale * float(law.sf(0.0)) for law in self.laws])
            sizes /= sizes @ self.rates[0] / self.mean_rate or 1.0
            work = np.tensordot(sizes, [stream.sending @ stream.landing for stream in streams], 1)
        deviations = work[0, 1:] - work[0, 0] * mass[0, 1:]
        return abs(float(deviations @ np.linalg.solve(mixing[1:, 1:], work[1:, 0])))


def _product_chain(system: System, share: float) -> tuple[Array, Array, Array]:
    """The rates of silent changes and of those that bring a job, and the stationary law."""
    arrivals = system.arrivals
    silent: Array
    arriving: Array
    stationary: Array
    if isinstance(arrivals, Poisson):
        silent, arriving, stationary = np.zeros((1, 1)), np.ones((1, 1)), np.ones(1)
    else:
        assert isinstance(arrivals, MarkovArrivals)
        silent, arriving, stationary = arrivals.silent, arrivals.arriving, arrivals.stationary
    if system.markov_work is not None:
        transitions = system.markov_work.transitions
        silent, arriving = np.kron(silent, np.eye(len(transitions))), np.kron(arriving, transitions)
        stationary = chains.stationary(silent + arriving, "the chain of the arrivals together with that of the work")
    return silent + (1 - share) * arriving, share * arriving, stationary


def _generator(moves: Array) -> Array:
    """These rates, with the diagonal that makes each row sum to zero."""
    generator = moves.copy()
    diagonal = generator.reshape(-1)[:: len(moves) + 1]
    diagonal[:] = 0.0
    diagonal[:] = -generator.sum(axis=1)
    return generator
