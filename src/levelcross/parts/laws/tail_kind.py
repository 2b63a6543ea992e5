"""Whether a law's tail is heavy or light."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from levelcross._types import Array
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.builtin import Mixture
from levelcross.parts.laws.phase_type import PhaseType
from levelcross.parts.laws.scipy_continuous import Continuous
from levelcross.parts.laws.scipy_lattice import LongLattice
from levelcross.parts.laws.stretched import Stretched

_PER_OCTAVE = 4
#: In units of the law's scale.
_LEVELS = 2.0 ** np.arange(0, 64, 1 / _PER_OCTAVE)
#: The same for a lattice: from where rounding to whole numbers keeps them apart, to where floats hold no fractions.
_LATTICE_LEVELS = 2.0 ** np.arange(6, 60, 1 / _PER_OCTAVE)
#: Between these, a logarithm may be that of a number which has lost digits to underflow.
_LOG_TINY, _LOG_ZERO = -700.0, -746.0
#: A rate of decay is constant if it changes by no larger a power of the level than this.
_CONSTANT_DECAY = 1e-9
#: A heavy tail's rate fades like a power of the level: the power is below the first, and keeps the second share of
#: itself over an octave. Under the third, the rate is a constant plus a term in 1 / x, whose power halves.
_FADING_POWER, _STEADY_SHARE, _HALVING_SHARE = -1e-4, 0.9, 0.6
#: In e-folds: a tail that is integrated from its density is not relied on further down.
_TRUSTED_E_FOLDS = 1.9e4


class TailKind(NamedTuple):
    """What is known of a tail.

    Attributes:
        decay: The largest θ such that E exp(sB) is finite for all s below θ: 0 for a heavy tail, NaN if unknown.
        horizon: The level beyond which the law's values underflow, so that it was not seen.
    """

    decay: float
    horizon: float = math.inf


def tail_kind(law: Law) -> TailKind:
    """Exact for the laws that are known by name; otherwise read from the density far out."""
    if isinstance(law, Mixture):
        decays, horizons = zip(*(tail_kind(part) for part, _ in law.parts), strict=True)
        return TailKind(float(np.min(decays)), min(horizons))
    if isinstance(law, Stretched):
        decay, horizon = tail_kind(law.base)
        return TailKind(decay / law.factor, horizon * law.factor)
    top = law.support()[1]
    if top < math.inf:
        cut_off = not law.continuous_mass and law.atoms.masses[-1] < 1e-250  # a lattice law, listed until it underflows
        return TailKind(math.inf, top if cut_off else math.inf)
    if isinstance(law, PhaseType):
        return TailKind(_slowest_rate(law.phases.generator))
    if law.family is not None:
        name, shape, _, scale = law.family
        if name in ("expon", "gamma") or (name == "weibull_min" and shape == 1):
            return TailKind(1 / scale)
        return TailKind(math.inf if name == "weibull_min" and shape > 1 else 0.0)
    decay, horizon = _read(*_far_logs(law))
    return TailKind(decay, min(horizon, _TRUSTED_E_FOLDS / decay) if 0 < decay < math.inf else horizon)


def _slowest_rate(generator: Array) -> float:
    """Class by class, since the eigenvalues of a chain of equal phases are ill-conditioned."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(generator != 0, connection="strong")
    blocks = (generator[np.ix_(labels == label, labels == label)] for label in range(count))
    return min(-float(np.linalg.eigvals(block).real.max()) for block in blocks)


def _far_logs(law: Law) -> tuple[Array, Array, float]:
    """Levels, the logarithm of the density as far as it can be trusted, and the horizon."""
    x = law.scale * _LEVELS
    if isinstance(law, Continuous):
        logs = law.log_density(x)
    elif isinstance(law, LongLattice):
        x = law.support()[0] + np.ceil(law.scale * _LATTICE_LEVELS)
        logs = law.log_mass(x)
    else:
        logs = np.asarray(law.logsf(x))
    broken = ~np.isfinite(logs) & (x > 2 * law.support()[0])
    count = int(broken.argmax()) if broken.any() else len(x)
    if count and logs[count - 1] > _LOG_ZERO and count < len(x):
        count = int(np.flatnonzero(logs[:count] > _LOG_TINY).max(initial=-1)) + 1
        return x[:count], logs[:count], float(x[max(count - 1, 0)])
    return x[:count], logs[:count], math.inf


def _read(x: Array, logs: Array, horizon: float) -> TailKind:
    """Judges by the rate at which the density falls: does that rise, level off, or fade like a power of the level?"""
    with np.errstate(all="ignore"):
        rates = -np.diff(logs) / np.diff(x)
        powers = np.diff(np.log(rates)) / np.log(x[2:] / x[1:-1])
    # A rate that swings looks steady over a short stretch, so a verdict must hold on the last third of what was seen.
    trend = powers[-max(3, len(powers) // 3) :]
    if len(trend) >= 3 and (abs(trend) <= _CONSTANT_DECAY).all():
        return TailKind(float(rates[-1]), horizon)
    if len(trend) >= 3 and (trend > 0).all():
        return TailKind(math.inf, horizon)
    last = powers[-2 * _PER_OCTAVE - 1 :]
    if len(last) > 2 * _PER_OCTAVE and (last < 0).all() and (trend < _CONSTANT_DECAY).all():
        shrinking = last[_PER_OCTAVE:] / last[:-_PER_OCTAVE]
        if (shrinking > _STEADY_SHARE).all() and last[-1] < _FADING_POWER:
            return TailKind(0.0, horizon)
        if (shrinking < _HALVING_SHARE).all():
            return TailKind(float(2 * rates[-1] - rates[-1 - _PER_OCTAVE]), horizon)
    return TailKind(math.nan, horizon)
