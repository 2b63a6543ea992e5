"""The solvers that levelcross is timed against. Each is given its cheapest sufficient grid for free."""

import time
from itertools import pairwise

import numpy as np

#: A peer is stopped after a run that takes longer than this, in seconds.
LONGEST_RUN = 2.0


def _romberg(estimates):
    for level in range(1, len(estimates)):
        estimates = [fine + (fine - coarse) / (4**level - 1) for coarse, fine in pairwise(estimates)]
    return estimates[0]


def _trapezoid(survival, ratio, step):
    count, backward = len(survival), survival[::-1].copy()
    crossings = survival * (1 - ratio * step * survival[0] / 2)
    crossings[0], pivot = survival[0], 1 - ratio * step * survival[0] / 2
    for i in range(1, count):
        crossings[i] = (crossings[i] + ratio * step * backward[count - 1 - i : count - 1].dot(crossings[:i])) / pivot
    return crossings[-1] / (1 + ratio * np.trapezoid(crossings, dx=step))


def numpy_partial(rate, work, limit, steps, levels):
    """The loss under partial rejection by the trapezoid rule on nested grids, with Romberg extrapolation."""
    survival = work.sf(np.linspace(0, limit, steps + 1))
    return _romberg([_trapezoid(survival[:: 2**k], rate, limit / steps * 2**k) for k in range(levels - 1, -1, -1)])


def _trapezoid_complete(survival, ratio, step):
    count, backward = len(survival), survival[::-1].copy()
    flow, refused = np.empty(count), survival[-1]
    flow[0] = ratio[0] * (survival[0] - refused) / 2
    for i in range(1, count):
        refused += step * backward[i - 1] * flow[i - 1]
        known = survival[i] + step * backward[count - 1 - i : count - 1].dot(flow[:i]) - refused
        flow[i] = ratio[i] * known / (1 - ratio[i] * step * (survival[0] - backward[i]) / 2)
    return refused / (1 + step * flow.sum())


def numpy_complete(ratio, work, limit, steps, levels):
    """The same under complete rejection, with a ratio of arrival rate to speed that depends on the level."""
    x = np.linspace(0, limit, steps + 1)
    survival, ratios = work.sf(x), ratio(x)
    grids = range(levels - 1, -1, -1)
    return _romberg([_trapezoid_complete(survival[:: 2**k], ratios[:: 2**k], limit / steps * 2**k) for k in grids])


def voles_partial(rate, work, limit, steps, degree):
    """The loss by the collocation solver of the voles package, with Romberg's rule for the total."""
    import voles

    survival = work.sf(np.linspace(0, limit, steps + 1))
    crossings = voles.solve_VIE_2(
        kernel_values=rate * survival, g_values=survival, time_step=limit / steps, coll_divs=degree, show_warnings=False
    )
    totals = [np.trapezoid(crossings[:: 2**k], dx=limit / steps * 2**k) for k in (3, 2, 1, 0)]
    return crossings[-1] / (1 + rate * _romberg(totals))


def numpy_grids():
    """Steps, and the numbers of Romberg levels that they allow."""
    for steps in sorted(base * 2**k for base in (4, 5, 6, 7) for k in range(3, 20)):
        yield steps, [levels for levels in range(7, 1, -1) if steps % 2 ** (levels - 1) == 0]


def voles_grids():
    """Steps, and the degrees of collocation."""
    for steps in sorted(base * 2**k for base in (72, 96) for k in range(16)):
        yield steps, [4, 3, 2]


def search(solver, grids, exact, target=1e-9):
    """Refines until some setting meets the target or a run is too slow.

    Returns:
        A call with the cheapest such setting, or None; and the time and error of every run on the way.
    """
    runs, slowest = [], 0.0
    for steps, settings in grids:
        if slowest > 0.05 and steps & (steps - 1) and steps % 9:
            continue  # long runs go by doublings
        for setting in settings[:1] if slowest > 0.05 else settings:
            start = time.perf_counter()
            with np.errstate(all="ignore"):
                error = abs(solver(steps, setting) / exact - 1)
            slowest = time.perf_counter() - start
            runs.append((slowest, error))
            if error <= target:
                return (lambda steps=steps, setting=setting: solver(steps, setting)), runs
        if slowest > LONGEST_RUN:
            break
    return None, runs
