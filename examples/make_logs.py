"""Writes the made-up logs that the manual uses. `RandomState` is the one generator whose draws NumPy never changes."""

from pathlib import Path

import numpy as np


def as_csv(header, *columns):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def requests():
    """An inference server: five Poisson requests a second, with lognormal answer lengths."""
    rng = np.random.RandomState(2)
    milliseconds = np.cumsum(rng.exponential(200, 3000)).round().astype("timedelta64[ms]")
    tokens = np.ceil(rng.lognormal(5.0, 0.8, 3000)).astype(int)
    return as_csv("timestamp,tokens", np.datetime64("2025-03-03T09:00:00") + milliseconds, tokens)


def flows():
    """Twelve years of daily inflow in thousands of m³. Wet spells last 8 days on average, and dry ones 25."""
    rng = np.random.RandomState(3)
    days = np.arange(np.datetime64("2010-01-01"), np.datetime64("2022-01-01"))
    wet = [False]
    for draw in rng.uniform(size=len(days) - 1):
        wet.append(draw > 1 / 8 if wet[-1] else draw < 1 / 25)
    return as_csv("date,inflow", days, np.rint(rng.gamma(2, np.where(wet, 16, 1.5))).astype(int))


def claims():
    """Some ten years of an insurer's claims: one every three days, with lognormal amounts."""
    rng = np.random.RandomState(4)
    minutes = np.cumsum(rng.exponential(3 * 1440, 1200)).round().astype("timedelta64[m]")
    amounts = 10 * np.ceil(rng.lognormal(6.0, 1.0, 1200)).astype(int)
    return as_csv("date,amount", np.datetime64("2015-01-01T00:00") + minutes, amounts)


LOGS = {"requests.csv": requests, "flows.csv": flows, "claims.csv": claims}

if __name__ == "__main__":
    for name, make in LOGS.items():
        Path(__file__).with_name(name).write_text(make(), newline="\n")
