"""Phase-type laws."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array, Function
from levelcross.errors import ModelError
from levelcross.parts import chains, checks
from levelcross.parts.frozen import Frozen
from levelcross.parts.laws.base import NO_ATOMS, Atoms, Law


class PhaseType(Frozen, Law):
    """The time until a Markov chain is absorbed.

    Args:
        initial: The chance of starting in each phase. What is short of 1 is mass at zero.
        generator: Rates between the phases, with minus each phase's total rate on the diagonal.
    """

    _fields = ("initial", "generator")
    initial: Array
    generator: Array
    _start: Array
    _rates: Array
    _exits: Array

    def __init__(self, initial: ArrayLike, generator: ArrayLike) -> None:
        initial, generator = checks.array(initial, "initial"), checks.array(generator, "generator", 2, signed=True)
        size, mass = len(initial), float(initial.sum())
        if generator.shape != (size, size):
            raise ModelError(
                f"generator has shape {generator.shape}; give a square matrix with {size} rows, as initial has"
            )
        if not 0 < mass <= 1 + 1e-9:
            raise ModelError(f"initial sums to {mass:g}; give chances with a sum above 0 and at most 1")
        totals, exits = -np.diag(generator), -generator.sum(axis=1)
        if (generator + np.diag(totals) < 0).any() or (exits < -1e-12 * totals).any():
            raise ModelError("generator has a negative rate or a row with a positive sum; give a sub-generator")
        exits = np.where(exits > 1e-14 * totals, exits, 0.0)
        used = chains.reachable(generator > 0, initial > 0)
        if not chains.reachable(generator.T > 0, exits > 0)[used].all():
            raise ModelError("generator has phases that are never left for good; make some row sum negative")
        defective = mass < 1 - 1e-9
        self.__dict__.update(
            initial=initial,
            generator=generator,
            _start=initial[used] / (1.0 if defective else mass),
            _rates=generator[np.ix_(used, used)],
            _exits=exits[used],
            atoms=Atoms(np.zeros(1), np.array([1 - mass])) if defective else NO_ATOMS,
            continuous_mass=mass if defective else 1.0,
        )
        waits = np.linalg.solve(-self._rates, np.ones(len(self._start)))
        memoryless = not defective and np.ptp(self._exits) == 0
        self.__dict__.update(
            scale=float(self._start @ waits) / self.continuous_mass,
            span=4 * float(waits.max()),
            exponential_rate=float(self._exits[0]) if memoryless else None,
        )

    def log_part(self, lower: bool) -> Function:
        size = len(self._start)
        if not lower:
            return lambda x: _log_flow(self._start, self._rates, np.ones(size), x)
        absorbing = np.block([[self._rates, self._exits[:, None]], [np.zeros((1, size + 1))]])
        return lambda x: _log_flow(
            np.append(self._start, 0.0), absorbing, np.eye(size + 1)[-1], np.minimum(x, 50 * self.span)
        )

    def pdf(self, x: ArrayLike) -> Any:
        x = np.asarray(x, dtype=float)
        inside = (x >= 0) & (x < math.inf)
        logs = _log_flow(self._start, self._rates, self._exits, np.where(inside, x, 0.0).ravel())
        return np.where(inside, np.exp(logs).reshape(x.shape), 0.0)[()]

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        count, totals = len(self._start), -np.diag(self._rates)
        moves = np.cumsum((self._rates + np.diag(totals)) / totals[:, None], axis=1)
        phases, values = np.searchsorted(np.cumsum(self._start), rng.random(size), "right"), np.zeros(size)
        alive = np.arange(size)
        while (staying := phases < count).any():
            alive, phases = alive[staying], phases[staying]
            values[alive] += rng.standard_exponential(len(alive)) / totals[phases]
            phases = (rng.random(len(alive))[:, None] >= moves[phases]).sum(axis=1)
        return values

    def _moment(self, order: int) -> float:
        vector = np.ones(len(self._start))
        for k in range(1, order + 1):
            vector = k * np.linalg.solve(-self._rates, vector)
        return float(self._start @ vector)

    def table_error(self, level: float) -> float:
        """Each step of the fastest phase adds a rounding, in an extended precision that not every platform has."""
        steps = -np.diag(self._rates).min() * min(level, 100 * self.span)
        return float(np.finfo(np.longdouble).eps * steps)


def _log_flow(start: Array, rates: Array, end: Array, x: Array) -> Array:
    """log(start @ expm(rates * x) @ end), by uniformisation and squaring.

    No term is negative, so accuracy is relative. Squaring doubles rounding errors, hence the extended precision.
    """
    size, fastest = len(start), 2.0 ** math.ceil(math.log2(-np.diag(rates).min()))
    step = np.eye(size, dtype=np.longdouble) + rates.astype(np.longdouble) / fastest
    whole, rest = np.divmod(np.minimum(x * fastest, 1e18), 1.0)
    count = size + 22
    powers = [np.eye(size, dtype=np.longdouble)]
    for k in range(1, count):
        powers.append(powers[-1] @ step / k)
    vectors = (rest[:, None] ** np.arange(count)) @ (start @ np.array(powers)).astype(float)
    matrix, logs = np.sum(powers, axis=0) * np.exp(np.longdouble(-1)), -rest
    matrix_log = np.longdouble(0)
    while whole.any():
        whole, odd = np.divmod(whole, 2.0)
        chosen = odd > 0
        moved = vectors[chosen] @ matrix.astype(float)
        norms = np.maximum(moved.max(axis=1, initial=0.0), 1e-300)
        vectors[chosen] = moved / norms[:, None]
        logs[chosen] += np.log(norms) + float(matrix_log)
        matrix = matrix @ matrix
        matrix_log = 2 * matrix_log + np.log(matrix.max())
        matrix /= matrix.max()
    with np.errstate(divide="ignore"):
        return logs + np.log(vectors @ end)
