"""The scale function W at 1,000 points, against mpmath's inversion and a vectorised Talbot inversion in NumPy.

The target is nine digits, at least 1,000 times faster than mpmath, and ahead of NumPy. Times are the best of several
runs and include building the process; only SciPy's frozen law and Talbot's nodes are made beforehand.
"""

from functools import cache

import mpmath as mp
import numpy as np
from scipy import stats
from timing import best_time, verdict

import levelcross as lc

LEVELS = np.linspace(0.02, 20, 1000)
#: Errors are measured at these, which include points next to the kinks that constant jumps make.
CHECKED = np.array([0, 24, 49, 50, 99, 149, 333, 700, 999])
TALBOT_NODES = 24

EXPON, GAMMA = stats.expon(), stats.gamma(0.5, scale=2)
#: Name, the process, q, its exponent written with either library, and a shift of Talbot's contour past Φ(q).
CASES = [
    ("exponential jumps", lambda: lc.LevyProcess(2, 1.5, EXPON), 0.1, lambda s, _: 2 * s - 1.5 * s / (1 + s), 0.15),
    (
        "gamma(0.5) jumps",
        lambda: lc.LevyProcess(1, 0.75, GAMMA),
        0,
        lambda s, m: s - 0.75 * (1 - 1 / m.sqrt(1 + 2 * s)),
        0,
    ),
    (
        "with a Gaussian part",
        lambda: lc.LevyProcess(2, 1.5, EXPON, sigma=1),
        0.2,
        lambda s, _: 2 * s + s * s / 2 - 1.5 * s / (1 + s),
        0.23,
    ),
    ("constant jumps", lambda: lc.LevyProcess(1, 0.8, 1.0), 0, lambda s, m: s - 0.8 * (1 - m.exp(-s)), 0),
    ("stable, from exponent", lambda: lc.LevyProcess.from_exponent(lambda s: s**1.5), 0.5, lambda s, _: s**1.5, 0.63),
]


@cache
def talbot_rule():
    """The fixed contour of Abate and Valkó (2004), for the level 1."""
    angles = np.pi * np.arange(1, TALBOT_NODES) / TALBOT_NODES
    radius, cotangents = 0.4 * TALBOT_NODES, 1 / np.tan(angles)
    nodes = radius * np.append(1.0, angles * (cotangents + 1j))
    slopes = np.append(0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents))
    return nodes, 0.4 * np.exp(nodes) * slopes


def talbot(exponent, q, shift):
    nodes, weights = talbot_rule()
    with np.errstate(all="ignore"):
        values = 1 / (exponent(nodes * (1 / LEVELS)[:, None] + shift, np) - q)
    return (np.where(np.isfinite(values), values, 0) @ weights).real / LEVELS * np.exp(shift * LEVELS)


def with_mpmath(exponent, q, shift):
    def transform(s):
        return 1 / (exponent(s + shift, mp) - q)

    return np.array(
        [float(mp.invertlaplace(transform, x) * mp.exp(shift * mp.mpf(x))) for x in LEVELS[CHECKED].tolist()]
    )


def exact(name, exponent, q, shift):
    with mp.workdps(60):
        if name != "constant jumps":
            return with_mpmath(exponent, q, shift)
        rests = [[0.8 * (mp.mpf(x) - k) for k in range(int(x) + 1)] for x in LEVELS[CHECKED].tolist()]
        return np.array([float(sum((-t) ** k / mp.factorial(k) * mp.exp(t) for k, t in enumerate(r))) for r in rests])


def timed(function, *arguments):
    return best_time(lambda: function(*arguments)), function(*arguments)


def main():
    print(
        f"{'W at 1,000 points':23}{'levelcross':>19}{'NumPy Talbot':>19}{'mpmath':>19}{'vs NumPy':>10}{'vs mpmath':>11}"
    )
    for name, build, q, exponent, shift in CASES:
        case = exponent, q, shift
        truth = exact(name, *case)
        own, values = timed(lambda make, q: make().scale_function(q)(LEVELS), build, q)
        vector, inverted = timed(talbot, *case)
        slow, precise = timed(with_mpmath, *case)
        slow *= len(LEVELS) / len(CHECKED)
        errors = [abs(found / truth - 1).max() for found in (values[CHECKED], inverted[CHECKED], precise)]
        cells = "".join(f"{1e3 * t:9.2f} ms {error:6.0e}" for t, error in zip((own, vector, slow), errors, strict=True))
        met = errors[0] <= 1e-9 and own < min(vector, slow / 1000)
        print(f"{name:23}{cells}{vector / own:9.2f}x{slow / own:10.0f}x  {verdict(met)}")


if __name__ == "__main__":
    main()
