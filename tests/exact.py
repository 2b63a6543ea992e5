"""Known answers in high precision. Nothing here shares numerics with the package."""

import warnings
from typing import NamedTuple

import mpmath as mp
import numpy as np


class Answer(NamedTuple):
    loss: float
    log_loss: float
    idle: float


def _answer(policy, rate, mean, scale, slope):
    """From the scale function W and its slope at the limit, at unit speed."""
    if policy == "partial":
        loss, idle = slope / (rate * scale), 1 / scale
    else:
        arrivals = 1 + rate * mean * scale
        loss, idle = (arrivals - scale) / arrivals, 1 / arrivals
    return Answer(float(loss), float(mp.log(loss)), float(idle))


def _product(a, b):
    return [sum(a[i] * b[k - i] for i in range(len(a)) if 0 <= k - i < len(b)) for k in range(len(a) + len(b) - 1)]


def _power(factor, count):
    result = [mp.mpf(1)]
    for _ in range(count):
        result = _product(result, factor)
    return result


def erlang_mixture(policy, rate, components, limit):
    """Partial fractions. Components are (weight, stages, stage rate), with distinct stage rates."""
    with mp.workdps(60), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # mpmath is changing the default order of coefficients
        rate, total = mp.mpf(rate), mp.fsum(weight for weight, _, _ in components)
        factors = [_power([1, mp.mpf(mu)], stages) for _, stages, mu in components]
        below = [mp.mpf(1)]
        for factor in factors:
            below = _product(below, factor)
        above = _product([1, -rate], below)
        for index, (weight, stages, mu) in enumerate(components):
            term = [rate * weight / total * mp.mpf(mu) ** stages]
            for other in factors[:index] + factors[index + 1 :]:
                term = _product(term, other)
            for k, value in enumerate(reversed(term), 1):
                above[-k] += value
        mean = mp.fsum(mp.mpf(weight) * stages / mu for weight, stages, mu in components) / total
        above = above[:-1]  # the root at zero
        roots = mp.polyroots(above, maxsteps=400, extraprec=200)
        terms = [
            mp.polyval(below, s) / (s * mp.polyval(above, s, derivative=True)[1]) * mp.exp(s * limit) for s in roots
        ]
        rest, spare = mp.fsum(terms).real, 1 - rate * mean
        scale, slope = 1 / spare + rest, mp.fsum(s * term for s, term in zip(roots, terms, strict=True)).real
        if policy == "partial":
            return _answer(policy, rate, mean, scale, slope)
        loss = -spare * rest / (1 + rate * mean * scale)
        return Answer(float(loss), float(mp.log(loss)), float(1 / (1 + rate * mean * scale)))


def few_atoms(policy, rate, atoms, limit):
    """The alternating series over sums of jobs. Atoms map whole-number sizes to weights."""
    with mp.workdps(60 + int(3 * limit * (rate + 1))):
        rate, limit, total = mp.mpf(rate), mp.mpf(limit), mp.fsum(atoms.values())
        sums, scale, slope, count = {0: mp.mpf(1)}, 0, 0, 0
        while sums:
            for size, chance in sums.items():
                x = rate * (limit - size)
                term = chance * mp.exp(x) * (-x) ** count / mp.factorial(count)
                scale, slope = scale + term, slope + rate * term * (1 + count / x)
            following = {}
            for size, chance in sums.items():
                for more, weight in atoms.items():
                    if size + more < limit:
                        following[size + more] = following.get(size + more, 0) + chance * weight / total
            sums, count = following, count + 1
        return _answer(
            policy, rate, mp.fsum(size * mp.mpf(weight) for size, weight in atoms.items()) / total, scale, slope
        )


def by_inversion(policy, rate, transform, mean, limit):
    """Talbot's inversion of 1 / psi, for a stable queue whose work has this Laplace transform."""
    with mp.workdps(45):

        def exponent(s):
            return s - rate * (1 - transform(s))

        scale = mp.invertlaplace(lambda s: 1 / exponent(s), limit, method="talbot")
        slope = mp.invertlaplace(lambda s: s / exponent(s) - 1, limit, method="talbot")
        return _answer(policy, mp.mpf(rate), mean, scale, slope)


def exponential_work(policy, rate, growth, mu, limit):
    """Speed 1 + growth * x, for which the crossings are exp(-mu x) (1 + growth x) ** (rate / growth)."""
    with mp.workdps(50):
        power, limit, shift = mp.mpf(rate) / growth, mp.mpf(limit), mp.mpf(mu) / growth
        crossings = mp.exp(-mu * limit) * (1 + growth * limit) ** power
        below = 1 + power * mp.exp(shift) * shift**-power * mp.gammainc(power, shift, shift + mu * limit)
        if policy == "partial":
            lost, arrivals = crossings, below
        else:
            lost = crossings * power * mp.exp(shift + mu * limit) * mp.e1(shift + mu * limit)
            arrivals = below + lost
        return Answer(float(lost / arrivals), float(mp.log(lost / arrivals)), float(1 / arrivals))


def whole_numbers(rate, sizes, limit, terms=14):
    """The loss under partial rejection, from the Taylor series of the crossings on each unit interval."""
    whole, rest = divmod(limit, 1)
    masses = np.bincount(sizes, minlength=int(whole) + 1) / len(sizes)
    series, value, arrivals, orders = np.zeros((int(whole) + 1, terms)), 1.0, 1.0, np.arange(terms)
    for i, row in enumerate(series):
        earlier = masses[i:0:-1] @ series[:i]
        row[0] = value - masses[i]
        for j in range(terms - 1):
            row[j + 1] = rate * (row[j] - earlier[j]) / (j + 1)
        u = rest if i == whole else 1.0
        value, arrivals = row @ u**orders, arrivals + rate * row @ (u ** (orders + 1) / (orders + 1))
    return value / arrivals
