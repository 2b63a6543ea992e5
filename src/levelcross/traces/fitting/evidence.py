"""Tests of whether gaps are independent and exponential, and of whether the size of jobs drifts.

A departure counts only if it is both beyond chance and large enough to matter: ten million rows depart from any model.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from levelcross._core import em
from levelcross._types import Array

_CHANCE = 1e-3  # of each test's raising a false alarm
_FEWEST_BLOCKS = 12  # from which a variance is estimated
_DEPENDENCE_MATTERS = 1.1  # ratio of variances
_SHAPE_MATTERS = 0.01  # distance between distribution functions
_SCV_MATTERS = 0.05  # difference of the squared coefficient of variation from 1
_RANKED = 1_000_000  # gaps that are sorted, at most
_RANKS = 1024  # that many are enough, and are quick to look up
_FEWEST_PAUSES = 30  # for the chi-square law to hold
_RARE_PAUSES = 0.1  # share of the gaps; ranks see any that are more common
#: Kolmogorov's distance with an estimated mean, in the form of Stephens (1974), passes this once in 1,000.
_STEPHENS_CRITICAL = 1.55
_SHORTEST_REACH = 8  # neighbours; fewer say more about their own noise than about a drift
_SMALLEST_LOCAL_SIZE = 0.05  # in mean jobs, since gaps are divided by it


def block_lengths(count: int) -> Iterator[int]:
    """Powers of two from 2 up, for as long as enough blocks of that length fit into `count`."""
    length = 2
    while count // length >= _FEWEST_BLOCKS:
        yield length
        length *= 2


def variance_ratios(values: Array) -> dict[int, float]:
    """For each block length, the variance of sums over blocks as a multiple of what independent values would give."""
    if len(values) < 2 or not np.ptp(values):
        return {}
    variance = values.var(ddof=1)
    sums = values
    ratios = {}
    for length in block_lengths(len(values)):
        sums = sums[:-1:2] + sums[1::2]
        ratios[length] = float(sums.var(ddof=1) / (length * variance))
    return ratios


def dependence(values: Array) -> tuple[int, float] | None:
    """The block length and variance ratio that show most plainly that the values are not independent, if any do.

    The test is on ranks, so that it holds its level whatever their law.
    """
    levels, counts = np.unique(values[:: 1 + len(values) // _RANKED], return_counts=True)
    step = 1 + len(levels) // _RANKS
    places = np.minimum(np.searchsorted(levels[::step], values) * step, len(levels) - 1)
    return _plainest_ratio((np.cumsum(counts) - counts / 2)[places])


def pauses_cluster(gaps: Array) -> tuple[int, float] | None:
    """The same test for gaps longer than the mean, which ranks overlook where they are few."""
    pauses = gaps > gaps.mean()
    return _plainest_ratio(pauses.astype(float)) if _FEWEST_PAUSES <= pauses.sum() < _RARE_PAUSES * len(gaps) else None


def _plainest_ratio(values: Array) -> tuple[int, float] | None:
    from scipy.special import chdtr, chdtrc

    ratios = variance_ratios(values)
    evidence = {}
    for length, ratio in ratios.items():
        # The two variances in a ratio share the part within blocks, which narrows its chi-square law.
        freedom = (len(values) // length - 1) * length / (length - 1)
        chance = 2 * len(ratios) * min(chdtr(freedom, freedom * ratio), chdtrc(freedom, freedom * ratio))
        if chance < _CHANCE and not 1 / _DEPENDENCE_MATTERS < ratio < _DEPENDENCE_MATTERS:
            evidence[length] = freedom * (ratio - 1 - math.log(max(ratio, 1e-300)))
    if not evidence:
        return None
    length = max(evidence, key=evidence.__getitem__)
    return length, ratios[length]


def is_exponential(gaps: Array) -> bool:
    """Whether the gaps, each on its own, could come from an exponential law."""
    count = len(gaps)
    if abs(gaps.var() / gaps.mean() ** 2 - 1) > max(_SCV_MATTERS, 8 / math.sqrt(count)):  # four standard errors
        return False
    scaled = np.sort(gaps[:: 1 + count // _RANKED]) / gaps.mean()
    distance = np.abs(-np.expm1(-scaled) - (np.arange(len(scaled)) + 0.5) / len(scaled)).max() + 0.5 / len(scaled)
    statistic = (distance - 0.2 / count) * (math.sqrt(count) + 0.26 + 0.5 / math.sqrt(count))
    return bool(distance < _SHAPE_MATTERS or statistic < _STEPHENS_CRITICAL)


def local_sizes(work: Array) -> Array | None:
    """The typical work around each job, in mean jobs, or `None` if the work of one job says nothing of the next.

    Each job's neighbours are averaged with weights that fall off geometrically. The reach of the weights, and how far
    to trust the average, are those that best predict the job itself, which is left out.
    """
    found = dependence(work)
    if found is None or found[1] < 1:
        return None
    deviations = work / work.mean() - 1
    best, explained = None, 0.0
    for reach in (length for length in block_lengths(len(work)) if length >= _SHORTEST_REACH):
        around = em.neighbour_sums(deviations, 1 - 1 / reach)
        slope = (around @ deviations) / (around @ around)
        if slope * (around @ deviations) > explained and slope > 0:
            best, explained = slope * around, slope * (around @ deviations)
        elif reach > 2 * found[0]:
            break
    if best is None:
        return None
    sizes = np.maximum(1 + best, _SMALLEST_LOCAL_SIZE)
    return sizes / sizes.mean()
