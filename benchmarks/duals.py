"""Time and achieved error of G/M/1 steady states, mountains and the number of jobs."""

import math

import mpmath
import numpy as np
from scipy import stats
from timing import best_time, verdict

import levelcross as lc

TARGET = 5e-3
ERLANG = stats.gamma(2, scale=0.5)


def dam(gaps, limit, speed=1.0, size=1.0):
    return lc.Queue(lc.Renewal(gaps), stats.expon(scale=size), lc.PartialRejection(limit), speed=speed)


def constant_gaps_loss(rate, limit):
    """The alternating series for unit gaps, in enough digits to survive its cancellation."""
    with mpmath.workdps(400):
        rooms = (mpmath.mpf(limit) - k for k in range(math.ceil(limit)))
        return float(
            1 / sum(mpmath.exp(rate * r) * (-rate * r) ** k / mpmath.factorial(k) for k, r in enumerate(rooms))
        )


def erlang_loss(speed, limit):
    """Two exponential phases give a linear differential equation for the crossings, solved downward in 25 digits."""

    def slopes(fall, state):
        first, second, _ = state
        ends = 2 / speed(limit - fall)
        return [first + second - ends * first, ends * (first - second), first + second]

    with mpmath.workdps(25):
        return float(1 / (1 + mpmath.odefun(slopes, 0, [1, 0, 0], tol=1e-16)(limit)[2]))


def report(name, call, exact, target=None):
    seconds, value = best_time(call), call()
    result = "" if target is None else f"target {target * 1e3:g} ms: {verdict(seconds < target)}"
    error = np.max(np.abs(np.asarray(value) / exact - 1))
    print(f"{name:<52}{seconds * 1e3:8.2f} ms   error {error:7.1e}   {result}")


def steady_states():
    def poisson_loss(speed):
        """Gaps that are exponential in disguise go through the duality, and Poisson arrivals do not."""
        return lc.Queue(1.0, stats.expon(), lc.PartialRejection(3.0), speed=speed).solve().loss_probability

    def jump(level):
        return np.where(level < 1.3, 0.4, 2.0)

    disguised = lc.Mixture([stats.expon(), stats.expon(scale=1 + 1e-15)], [1, 1])
    losses = {
        "D/M/1, limit 4.5": (dam(1.0, 4.5, size=0.8), constant_gaps_loss(1.25, 4.5)),
        "D/M/1, limit 200 (loss 1e-41)": (dam(1.0, 200.0, size=0.8), constant_gaps_loss(1.25, 200.0)),
        "E2/M/1, limit 20, speed 1.25": (dam(ERLANG, 20.0, 1.25), erlang_loss(lambda x: 1.25, 20)),
        "E2/M/1, limit 3, speed 0.5 + x": (dam(ERLANG, 3.0, lambda x: 0.5 + x), erlang_loss(lambda x: 0.5 + x, 3)),
        "G/M/1, limit 3, speed with a hidden jump": (dam(disguised, 3.0, jump), poisson_loss(jump)),
        "G/M/1, limit 3, speed sqrt(x)": (dam(disguised, 3.0, np.sqrt), poisson_loss(np.sqrt)),
        "G/M/1, limit 3, speed x (never empty)": (dam(disguised, 3.0, lambda x: x), poisson_loss(lambda x: x)),
    }
    for name, (queue, exact) in losses.items():
        report(name, lambda queue=queue: queue.solve().loss_probability, exact, TARGET)
    queue = dam(1.0, math.inf, size=0.8)
    report("D/M/1, no limit: mean wait", lambda: queue.solve().waiting_time.mean(), 1.3541846719359167, TARGET)


def mountains():
    fluid = lc.Mountain(stats.expon(scale=0.5), 1.0)
    report("fluid queue: content.sf", lambda: fluid.solve().content.sf(2.0), 2 / 3 * math.exp(-2))
    curved = lc.Mountain(stats.gamma(2, scale=0.25), 1.0, rise=lambda x: 1 + x, fall=2.0)
    report("semi-Markov mountain, rise 1 + x: top.sf", lambda: curved.cycle_maximum().sf(3.0), 0.10477903764147731)


def numbers():
    counts, queue = np.arange(100), lc.Queue(0.6, stats.expon())
    report("M/M/1: 100 values of pmf", lambda: queue.solve().number_in_system.pmf(counts), 0.4 * 0.6**counts)
    cut = dam(ERLANG, 5.0, 1.25)
    little = cut.solve().mean_number_in_system
    report(
        "truncated E2/M/1: 100 values of pmf, for the mean",
        lambda: cut.solve().number_in_system.pmf(counts) @ counts,
        little,
    )


def main():
    steady_states()
    mountains()
    numbers()


if __name__ == "__main__":
    main()
