"""Scale functions, ruin, dividends and the deficit, for jumps that are a mixture of exponentials: partial fractions."""

import mpmath as mp
import numpy as np
from scipy import stats

import levelcross as lc

#: Calls that return a plain number state their error by not warning, which they do above this.
DEFAULT_RTOL = 1e-9


def partial_fractions(drift, diffusion, parts, q):
    """The roots of ψ = q, largest first, each with its weight in W. A part is the rates of jumps and of their decay."""

    def times(terms, decay):
        return [decay * here + before for here, before in zip([*terms, 0], [0, *terms], strict=True)]

    top, bottom = [-q, drift, diffusion], [mp.mpf(1)]
    for rate, decay in parts:
        top = times(top, decay)
        for power, term in enumerate(bottom):
            top[power + 1] -= rate * term
        bottom = times(bottom, decay)
    roots = mp.polyroots(top if diffusion else top[:-1], maxsteps=200, extraprec=200, asc=True)

    def slope(s):
        return drift + 2 * diffusion * s - sum(rate * decay / (decay + s) ** 2 for rate, decay in parts)

    return [(root, 1 / slope(root)) for root in sorted(map(mp.re, roots), reverse=True)]


def values(seed):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-2, 2)
    means, weights = unit * np.array([1, rng.uniform(1.5, 12)]), rng.dirichlet([2, 1])
    jumps = lc.Mixture([stats.expon(scale=mean) for mean in means], weights)
    rate, mean_jump = 10 ** rng.uniform(-1, 1), float(weights @ means)
    drift = rate * mean_jump / rng.uniform(0.1, 0.98)
    sigma = rng.choice([0, 1]) * np.sqrt(drift * unit) * 10 ** rng.uniform(-1.5, 0.5)
    q = rate * 10 ** rng.uniform(-3, 0)
    near, far = mean_jump * rng.uniform(0.01, 3), means[1] * rng.uniform(5, 60)
    process = lc.LevyProcess(drift, rate, jumps, sigma=sigma)

    with mp.workdps(40):
        parts = [(rate * mp.mpf(weight), 1 / mp.mpf(mean)) for weight, mean in zip(weights, means, strict=True)]
        plain, killed = (partial_fractions(mp.mpf(drift), mp.mpf(sigma) ** 2 / 2, parts, mp.mpf(k)) for k in (0, q))

        def w(x, order=0, terms=killed):
            return sum(weight * root**order * mp.exp(root * x) for root, weight in terms)

        def ruin(x):
            return -w(x, 0, plain[1:]) / plain[0][1]

        def discounted(x):
            return q * (w(x, -1, killed[1:]) - w(x, 0, killed[1:]) / killed[0][0])

        def deficit_above(x, z):
            """The time spent at y is W(x) − W(x − y), and each exponential integrates against it."""
            total = 0
            for part_rate, decay in parts:
                below = sum(weight * (mp.exp(root * x) - mp.exp(-decay * x)) / (root + decay) for root, weight in plain)
                total += part_rate * mp.exp(-decay * z) * (w(x, 0, plain) / decay - below)
            return total / ruin(x)

        scale = process.scale_function(q)
        for x in (near, far):
            if killed[0][0] * x < 600:
                yield "W", scale(x), w(x), scale.error
                yield "W'", scale.derivative(x), w(x, 1), scale.error
            yield "ruin", process.ruin_probability(x), ruin(x), DEFAULT_RTOL
            yield "discounted ruin", process.ruin_probability(x, discount=q), discounted(x), DEFAULT_RTOL
        barrier = 3 * near
        yield "dividends", process.dividends(near, barrier=barrier, discount=q), w(near) / w(barrier, 1), DEFAULT_RTOL
        deficit = process.deficit_at_ruin(near)
        for z in (near, far):
            yield "deficit sf", deficit.sf(z), deficit_above(near, z), deficit.error
        yield "deficit cdf", deficit.cdf(1e-6 * near), 1 - deficit_above(near, 1e-6 * near), deficit.error

        def psi(s):
            return drift * s + (sigma * s) ** 2 / 2 - sum(float(a) * s / (float(b) + s) for a, b in parts)

        inverted = lc.LevyProcess.from_exponent(psi).scale_function(q)
        yield "inverted W", inverted(near), w(near), inverted.error
        if not sigma:
            insurer = lc.RiskProcess(drift, rate, jumps)
            yield "the insurer's ruin", insurer.ruin_probability(far), ruin(far), DEFAULT_RTOL
            yield "capital", insurer.required_capital(float(ruin(far))), far, DEFAULT_RTOL
            yield "adjustment coefficient", insurer.adjustment_coefficient, -plain[1][0], DEFAULT_RTOL
