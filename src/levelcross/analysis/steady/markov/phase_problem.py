"""A queue with phases, set up for the forward sweep: what all of its meshes share."""

from __future__ import annotations

import copy
import math

import numpy as np

from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS
from levelcross._core.volterra import Source
from levelcross._types import Array
from levelcross.analysis.steady.markov.phase_chain import PhaseChain
from levelcross.errors import UnsupportedError
from levelcross.parts.arrivals import Poisson
from levelcross.parts.laws.base import Law
from levelcross.parts.rates import Rate
from levelcross.parts.system import System
from levelcross.solvers.equation import Equation, Factor
from levelcross.solvers.march.cycle import cycle_profile
from levelcross.solvers.two_boundary import forward_mesh
from levelcross.solvers.two_boundary.blocks import CellKernel
from levelcross.solvers.two_boundary.forward import KeptFactors, PhaseSweep

#: The thinnest cell below a jump is as wide as the work done during so many events of the fastest phase.
_LAYER_EVENTS = 8
#: From this tolerance on, cells have fewer terms, which cost a quarter as much to factor. Seven terms lose about 4e-6
#: in each cell of a first mesh.
_FEW_TERMS_FROM, _FEW_TERMS = 5e-5, (10, 7)
#: With up to the first number of atoms in the vacations, the solution starts afresh at each. Up to the second, each is
#: an edge of the first mesh. Those with less than the third mass do not count.
_FEW_ATOMS, _PLANNED_ATOMS, _LEAST_ATOM = 16, 256, 1e-12


class PhaseProblem:
    """The equation, with its kernels.

    Args:
        system: With Poisson or Markov arrivals.
        rtol: The accuracy aimed at.
        idle_moves: As for `solve_markov`.
        share: As for `solve_markov`.
        start: A level below which the workload is too rare to matter.

    Attributes:
        chain: The phases.
        equation: That of Poisson arrivals at the mean rate, with independent work.
        state_equations: The same with the work of each state.
        extent: The profile of `equation`, which is never marched. Stability and the extent of the law are the same.
        pace: The chain's time that passes while a unit of work is done, as a factor for `Series.times`.
        idle_pace: The chain's time in a unit of time at the start.
        kernel: That of `equation`.
        forced: The levels at which the solution starts afresh.
        terms: How many the solution has on a cell, and how many its low-order solution has.
    """

    def __init__(
        self, system: System, rtol: float, idle_moves: Array | None, share: float, start: float | None = None
    ) -> None:
        self.system, self.rtol = system, rtol
        self.idle_moves, self.share = idle_moves, share
        self.chain = chain = PhaseChain(system, share)
        self.is_poisson = isinstance(system.arrivals, Poisson)
        self.equation = equation = Equation(self._at_mean_rate(), start=start)
        if equation.floor.level:
            raise UnsupportedError(
                "Markov arrivals and MarkovWork need a speed that does not vanish at level 0; use simulate()"
            )
        self.extent = cycle_profile(equation, equation.march((Source(jump=1.0),), rtol), rtol)
        self.pace: Factor = equation.ratio if self.is_poisson else equation.inverse_speed
        self.idle_pace = equation.idle_rate if self.is_poisson else 1.0
        self.kernel = self._kernel_of(equation)
        self.state_equations, kernels = [equation], [self.kernel]
        if system.markov_work is not None:
            systems = [equation.system.replace(work=law) for law in chain.laws]
            self.state_equations = [Equation(own, start=start, end=equation.end) for own in systems]
            kernels = [self._kernel_of(own) for own in self.state_equations]
        self._kernels = kernels
        self._coupling = chain.coupling(kernels, system.vacation is not None, idle_moves)
        ends, self._vacation_atoms = _vacation_edges(system.vacation)
        self.forced = _merged(forward_mesh.forced_edges(equation, self.extent.end), ends)
        self.terms = _FEW_TERMS if rtol >= _FEW_TERMS_FROM else (TERMS, LOW_ORDER_TERMS)

    def starting_at(self, start: float) -> PhaseProblem:
        """The same from a higher start."""
        return PhaseProblem(self.system, self.rtol, self.idle_moves, self.share, start)

    def sweep(self, earlier: KeptFactors | None = None) -> PhaseSweep:
        """A sweep that has not yet advanced."""
        return PhaseSweep(self.kernel, self._coupling, self.terms, earlier)

    def forget(self, edges: Array) -> None:
        """Frees what is kept for cells that are not in this mesh."""
        for kernel in {self.kernel, *self._kernels}:
            kernel.forget(edges)

    @property
    def quadrature_error(self) -> float:
        """The relative error of any quadrature so far, which the low-order solution does not share."""
        return max(kernel.uncertainty for kernel in self._kernels)

    def events_per_work(self, level: float) -> Array:
        """In each phase, how much happens while a unit of work is done at this level."""
        clock = self.equation.rate.at(level) if self.is_poisson else 1.0
        return self.chain.events * clock / self.system.speed.at(level)

    def planned_edges(self) -> Array:
        """Below each jump the fast phases make a boundary layer, as thin as the work done between their events."""
        equation = self.equation

        def thickness(level: float) -> float:
            if level >= self.extent.end and level > equation.first_break():
                return math.inf  # the workload only fades out here
            return _LAYER_EVENTS / max(self.events_per_work(level).max(), _LAYER_EVENTS / equation.length)

        return _merged(forward_mesh.with_layers(self.forced, equation.start, thickness), self._vacation_atoms)

    def _at_mean_rate(self) -> System:
        if self.is_poisson:
            return self.system.replace(markov_work=None)
        return self.system.replace(arrivals=Poisson(Rate(self.chain.mean_rate, "arrivals")), markov_work=None)

    def _kernel_of(self, equation: Equation) -> CellKernel:
        """The chain's time is what the kernel's cells measure."""
        clocked = copy.copy(equation)
        clocked.inverse_speed = self.pace
        vacation = self.system.vacation
        return CellKernel(clocked, self.pace, None if vacation is None else vacation.table())


def _merged(edges: Array, more: Array) -> Array:
    return np.union1d(edges, more) if len(more) else edges


def _vacation_edges(vacation: Law | None) -> tuple[Array, Array]:
    """The levels at which vacations end with a jump or a kink: those that force an edge, and lesser ones.

    Above the longest vacation the crossings fall within a few jobs, however wide the cells below it are.
    """
    if vacation is None:
        return np.empty(0), np.empty(0)
    positions, masses = vacation.atoms
    atoms = positions[(masses > _LEAST_ATOM) & (positions > 0)]
    ends = np.array([vacation.support()[1]])
    if len(atoms) + len(vacation.breaks) <= _FEW_ATOMS:
        ends = np.concatenate([ends, atoms, vacation.breaks])
    return ends[(ends > 0) & (ends < math.inf)], atoms if len(atoms) <= _PLANNED_ATOMS else np.empty(0)
