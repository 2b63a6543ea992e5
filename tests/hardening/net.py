"""Values, errors and times of some 100 models over every route, to hold a refactoring against.

`python tests/hardening/net.py record FILE` writes them. `python tests/hardening/net.py compare FILE [ROUTE ...]` prints
each model whose numbers have changed since. A move or a rename must change no bit, and a merge only the rounding.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import levelcross as lc

LEVELS = np.array([0.3, 1.7, 4.1])
WORK = {
    "erlang": stats.gamma(2, scale=0.5),
    "lognormal": stats.lognorm(1.0, scale=0.6),
    "three sizes": lc.Empirical([0.4, 1.0, 1.7]),
}
POLICIES = {
    "partial": lc.PartialRejection(6),
    "complete": lc.CompleteRejection(6),
    "impatience": lc.Impatience(stats.expon(scale=4)),
}
BURSTS = lc.MarkovArrivals([[-0.4, 0.1], [0.2, -2.0]], [[0.3, 0.0], [0.0, 1.8]])
GAPS = lc.Renewal(stats.lognorm(0.7))


class HalfAbove(lc.Policy):
    """Above level 3, half of the jobs are refused."""

    breaks = (3.0,)

    def crossing(self, x, y, work):
        return work.sf(x - y) * (1 - self.loss(y, work))

    def loss(self, y, work):
        return np.where(y > 3, 0.5, 0.0)


def rising(level):
    return 1 + level / 8


def steady(queue):
    state = queue.solve()
    laws = [*state.workload.sf(LEVELS), *state.workload_after_arrival.sf(LEVELS)]
    return [state.loss_probability, state.idle_probability, state.lost_work_fraction, *laws], state.error


def law(distribution):
    return [*distribution.sf(LEVELS), distribution.mean()], distribution.error


def exact(values):
    return list(np.ravel(values)), 0.0


def simulated(queue):
    run = queue.simulate(20_000, seed=1, threads=1)
    return exact([run.loss_probability.value, run.idle_probability.value, run.workload.cdf(1.7)])


def grid_of(work, policy):
    """The routes that take any work under any policy."""
    queue = lc.Queue(0.8, work, policy)
    yield "poisson", lambda: steady(queue)
    yield "varying", lambda: steady(queue.replace(speed=rising))
    yield "markov", lambda: steady(queue.replace(arrivals=BURSTS))
    yield "renewal", lambda: steady(queue.replace(arrivals=GAPS))
    yield "passage", lambda: law(queue.cycle_maximum())
    yield "periods", lambda: law(queue.busy_period())
    yield "transient", lambda: law(queue.transient(2.5, start=1))
    yield "sizing", lambda: exact(queue.required_speed(0.05))
    yield "simulation", lambda: simulated(queue)


def others():
    """The routes that need a model of their own."""
    erlang, dam = WORK["erlang"], POLICIES["partial"]
    gm1 = lc.Queue(GAPS, stats.expon(), dam)
    yield "poisson: no limit", lambda: steady(lc.Queue(0.8, stats.lomax(3.5, scale=2.5)))
    yield "poisson: vacations", lambda: steady(lc.Queue(0.8, erlang, dam, vacation=0.7))
    yield "poisson: balking", lambda: steady(lc.Queue(1.4, erlang, lc.Balking(lambda x: np.exp(-x / 3))))
    yield "poisson: own policy", lambda: steady(lc.Queue(0.9, erlang, HalfAbove()))
    yield "poisson: random limit", lambda: steady(lc.Queue(0.9, erlang, lc.CompleteRejection(stats.gamma(4))))
    yield "poisson: counts", lambda: exact(lc.Queue(0.8, erlang, dam).solve().number_in_system.pmf([0, 1, 5]))
    yield "varying: no atom", lambda: steady(lc.Queue(0.8, erlang, dam, speed=lambda x: x))
    yield "markov: varying", lambda: steady(lc.Queue(BURSTS, erlang, dam, speed=rising))
    yield "markov: vacations", lambda: steady(lc.Queue(BURSTS, erlang, dam, vacation=0.7))
    yield "renewal: lattice", lambda: steady(lc.Queue(lc.Renewal(1.0), lc.Empirical([0, 0.5, 2]), dam))
    yield "renewal: maximum", lambda: law(lc.Queue(GAPS, erlang, dam).cycle_maximum())
    yield "gm1: dam", lambda: steady(gm1)
    yield "gm1: varying", lambda: steady(gm1.replace(speed=rising))
    yield "gm1: counts", lambda: exact(gm1.solve().number_in_system.pmf([0, 1, 5]))
    yield "periods: gm1", lambda: law(gm1.busy_period())
    yield "periods: losses", lambda: law(lc.Queue(0.8, erlang, dam).time_between_losses())
    yield "passage: exit", lambda: exact(lc.Queue(0.8, erlang).exit_probability(LEVELS, 0.1, 5))
    yield "passage: asymptotics", lambda: exact(lc.Queue(0.8, erlang, POLICIES["complete"]).asymptotics().prefactor)
    yield "sizing: limit", lambda: exact(lc.Queue(0.8, erlang, dam).required_limit(1e-9))
    yield "sizing: curve", lambda: exact(lc.Queue(0.8, erlang, lc.Impatience(5)).loss_curve(LEVELS))
    yield "mountain: content", lambda: law(lc.Mountain(erlang, 0.5, rise=2, fall=rising).solve().content)
    for name, jumps in WORK.items():
        yield f"levy: {name}", lambda j=jumps: exact(lc.LevyProcess(1.3, 1, j, sigma=0.4).scale_function(0.1)(LEVELS))
        yield f"ruin: {name}", lambda j=jumps: exact(lc.RiskProcess(rising, 0.9, j).ruin_probability(LEVELS))


def measure(routes):
    """Each model's values, error and processor time."""
    models = {
        f"{route}: {work}, {policy}": compute
        for work in WORK
        for policy in POLICIES
        for route, compute in grid_of(WORK[work], POLICIES[policy])
    }
    for name, compute in (models | dict(others())).items():
        if routes and name.partition(":")[0] not in routes:
            continue
        start = time.process_time()
        try:
            values, error = compute()
        except lc.LevelcrossError:
            values, error = [], None
        yield name, {"values": [float(v) for v in values], "error": error, "seconds": time.process_time() - start}


def compare(record, routes):
    """Prints the models that differ, and returns their number."""
    changed = seconds = recorded_seconds = 0
    for name, now in measure(routes):
        before = record[name]
        seconds += now["seconds"]
        recorded_seconds += before["seconds"]
        if (now["values"], now["error"]) == (before["values"], before["error"]):
            continue
        changed += 1
        pairs = zip(now["values"], before["values"], strict=False)
        change = max((abs(new / old - 1) for new, old in pairs if old), default=np.nan)
        print(f"{name}: values by {change:.1e}, error from {before['error']} to {now['error']}")
    print(f"{changed} models changed; {seconds:.1f} s, recorded {recorded_seconds:.1f} s")
    return changed


if __name__ == "__main__":
    warnings.simplefilter("ignore", lc.AccuracyWarning)
    action, path, *routes = sys.argv[1:]
    if action == "record":
        Path(path).write_text(json.dumps(dict(measure(routes)), indent=1))
    else:
        sys.exit(compare(json.loads(Path(path).read_text()), routes) > 0)
