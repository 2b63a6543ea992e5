"""Writes requests.csv, a made-up log of an inference server: Poisson arrivals and lognormal answer lengths."""

from pathlib import Path

import numpy as np

REQUESTS = 3000
PER_SECOND = 5.0


def request_log() -> str:
    rng = np.random.RandomState(2)  # the one generator whose draws NumPy promises never to change
    milliseconds = np.cumsum(rng.exponential(1000 / PER_SECOND, REQUESTS)).round().astype("timedelta64[ms]")
    times = np.datetime64("2025-03-03T09:00:00") + milliseconds
    tokens = np.ceil(rng.lognormal(5.0, 0.8, REQUESTS)).astype(int)
    return "timestamp,tokens\n" + "".join(f"{time},{count}\n" for time, count in zip(times, tokens, strict=True))


if __name__ == "__main__":
    Path(__file__).with_name("requests.csv").write_text(request_log(), newline="\n")
