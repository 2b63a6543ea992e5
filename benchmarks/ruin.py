"""Ruin as actuaries ask it. The target is ruin by a horizon at 100 capitals in under 0.2 s.

Times are the best of several runs, and include building the model; only SciPy's frozen laws are made beforehand.
"""

import numpy as np
from scipy import stats
from timing import best_time, duration, verdict

import levelcross as lc

CAPITALS = np.linspace(0, 99, 100)
CLAIMS = {"lognormal": stats.lognorm(1, scale=np.exp(-0.5)), "Pareto": stats.pareto(2.5, scale=0.6)}
TARGET = 0.2
OTHERS = {
    "ultimate ruin, 100 capitals": lambda insurer: insurer.ruin_probability(CAPITALS),
    "discounted ruin, 100 capitals": lambda insurer: insurer.ruin_probability(CAPITALS, discount=0.03),
    "capital for 0.5% by time 10": lambda insurer: insurer.required_capital(0.005, horizon=10),
    "mean deficit": lambda insurer: insurer.deficit_at_ruin(10).mean(),
    "best barrier": lambda insurer: insurer.best_barrier(discount=0.03),
    "simulation, 1e5 paths to time 10": lambda insurer: insurer.simulate(10, horizon=10, seed=0),
}


def timed(question, claims):
    return best_time(lambda: question(lc.RiskProcess(1.25, 1.0, claims)))


def main():
    for name, claims in CLAIMS.items():
        for horizon in (1, 10, 100, 1000):
            seconds = timed(lambda insurer, time=horizon: insurer.ruin_probability(CAPITALS, horizon=time), claims)
            label = f"ruin by time {horizon}, 100 capitals"
            print(f"{name:11}{label:36}{duration(seconds):>10}  {verdict(seconds < TARGET)}")
        for label, question in OTHERS.items():
            print(f"{name:11}{label:36}{duration(timed(question, claims)):>10}")


if __name__ == "__main__":
    main()
