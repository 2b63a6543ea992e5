"""The error that a low-order solution cannot see, when jobs with favoured sizes come in bursts.

The loss is ∫ u(y) L(y) dy, with u the density of the levels that jobs find and L their chance of being lost. With
atoms in the work both are rough: L jumps at the limit less each atom, and u has a spike just below each level that an
earlier job of the burst may have left. Let P project on a cell's polynomials. The sweep gives ∫ Pu L, so it misses

    ∫ (u − Pu) (L − PL) dy.

The low-order solution misses nearly the same, since neither can follow a rough part, so their distance does not show
it. A jump of size J at the level s enters this integral as J U(s), where U(s) is the integral of u − Pu up to s: the
mass that the polynomial puts on the wrong side of the jump. There are two parts to U.

1. *Scatter.* Where spikes and jumps lie at unrelated places, U(s) has a random sign, so the jumps add as squares. The
   integral of the k-th term is about width / (2k) times the size of P_k, itself about 1 / √k, and half of that on
   average: a share 0.005 of the width for the last terms, and less for the later ones that are missing.
2. *Bias.* Where both lie on one lattice, as with whole numbers, each jump has a spike just below it, and all errors
   have one sign. A polynomial spreads each spike of mass m evenly over a period of the lattice, so U(s) is up to m / 2.
   With c spikes in a cell, m is a share 1 / c of the mass that comes in spikes.

This is an estimate of size and no bound. tests/analysis/steady/markov holds it against meshes with an edge at every
point of the lattice.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.analysis.steady.markov.phase_solution import PhaseSolution
from levelcross.parts.admission import Admission
from levelcross.solvers.march.measure import Measure

#: The share of a cell's last terms, times its width, that lies on the wrong side of a jump. See 1 above.
_SCATTERED = 0.002
#: A cell's terms can follow about this many spikes. With fewer, the low-order solution sees the error.
_FOLLOWED = 3.0
#: The scatter is judged by so many last terms.
_LAST_TERMS = 4
#: With more jumps than this, each is too small to matter.
_MOST_JUMPS = 1_000_000
#: Levels closer than this share of the mesh's extent are one level, apart from rounding.
_SAME_LEVEL = 1e-13
#: Masses are held against the loss, with their logarithm cut off here so that nothing overflows.
_HIGHEST_LOG = 600.0


def unseen_errors(solution: PhaseSolution, found_by_state: Sequence[Measure], lost: Scaled) -> Array:
    """For each cell, the relative error that it may bring to the loss.

    Args:
        solution: On some mesh.
        found_by_state: The levels that the jobs of each state of the work find.
        lost: The losses, on that scale.
    """
    problem, edges = solution.problem, solution.edges
    errors = np.zeros(len(edges) - 1)
    sizes, limits = problem.system.work.atoms.positions, problem.equation.admission.breakpoints()[0]
    if not (lost and len(errors) and 0 < len(limits) * len(sizes) <= _MOST_JUMPS):
        return errors
    for equation, found in zip(problem.state_equations, found_by_state, strict=True):
        cells, jumps = _jumps_of_loss(equation.admission, limits, edges)
        terms = _terms_against_loss(found.density, lost)[:, : problem.terms[0]]
        errors += _scatter(cells, jumps, terms)
        errors += _bias(solution, cells, jumps, abs(terms[:, 0]), found.atom * math.exp(min(-lost.log, _HIGHEST_LOG)))
    return errors


def _jumps_of_loss(admission: Admission, limits: Array, edges: Array) -> tuple[Array, Array]:
    """The cell and the size of each jump in the chance of a loss that is not on an edge."""
    levels = np.unique(np.subtract.outer(limits, admission.work.atoms.positions))
    inside, cells = _strictly_inside(edges, levels)
    margin = _SAME_LEVEL * edges[-1]
    jumps = abs(admission.loss(levels[inside] + margin) - admission.loss(levels[inside] - margin))
    return cells[jumps > 0], jumps[jumps > 0]


def _terms_against_loss(found: Series, lost: Scaled) -> Array:
    """The terms of each cell times its width, as shares of the loss."""
    terms, exponents = found.terms()
    units = np.exp(np.minimum(exponents * math.log(2) - lost.log, _HIGHEST_LOG)) * np.diff(found.edges)
    return np.asarray(terms[:, 0] * units[:, None])


def _scatter(cells: Array, jumps: Array, terms: Array) -> Array:
    """The root of the sum of squares, shared out among the cells."""
    roughness = np.hypot.reduce(terms[:, -_LAST_TERMS:], axis=1)
    spread = np.sqrt(np.bincount(cells, jumps**2, len(terms))) * roughness
    return np.asarray(_SCATTERED * spread * (spread / np.hypot.reduce(spread)) if spread.any() else spread)


def _bias(solution: PhaseSolution, cells: Array, jumps: Array, masses: Array, first_jobs: float) -> Array:
    """The jumps of each cell times the mass of one spike there."""
    work, edges = solution.problem.system.work, solution.edges
    inside, owners = _strictly_inside(edges, work.atoms.positions)
    spikes = np.maximum(np.bincount(owners, minlength=len(masses)), np.bincount(cells, minlength=len(masses)))
    hasty = _hasty_share(solution, np.diff(edges) / np.maximum(spikes, 1))
    # A job finds a spike if all jobs since the start were hasty: the second job, or one after more of them.
    second = np.bincount(owners, work.atoms.masses[inside], len(masses)) * first_jobs
    later = masses * hasty ** (1 + edges[1:] / work.scale)
    share_of_one = spikes**2 / (spikes**3 + _FOLLOWED**3)
    return np.asarray(np.bincount(cells, jumps, len(masses)) * hasty * (second + later) * share_of_one)


def _hasty_share(solution: PhaseSolution, spacings: Array) -> Array:
    """For spikes this far apart, by what share of its mass the polynomial misplaces the spike of the second jobs.

    They come at a rate of e events in one spacing, so they lie within 1 / e of a spacing below the level that the first
    job left. Against an even spread their centre is off by 1/2 - 1/e + 1/(exp(e) - 1) of a spacing, which goes from
    e / 12 to 1/2. The simpler form here is about 1.5 times that.
    """
    problem, chain = solution.problem, solution.problem.chain
    after_first = solution.start_phases @ chain.arriving
    next_is_a_job = after_first / after_first.sum() * chain.arriving.sum(axis=1) / chain.events
    events = np.outer(spacings, problem.events_per_work(problem.equation.length))
    return np.asarray(events / (8 + 1.5 * events) @ next_is_a_job)


def _strictly_inside(edges: Array, levels: Array) -> tuple[Array, Array]:
    """Which levels lie within a cell and not on its edge, and their cells."""
    margin = _SAME_LEVEL * edges[-1]
    below, above = np.searchsorted(edges, levels - margin), np.searchsorted(edges, levels + margin)
    inside = (below == above) & (below > 0) & (below < len(edges))
    return inside, below[inside] - 1
