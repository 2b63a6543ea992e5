"""Admission control for an inference server: how long a backlog to allow, judged from a request log."""

import sys
from pathlib import Path

import levelcross as lc

LOG = Path(__file__).with_name("requests.csv")
TOKENS_PER_SECOND = 1300
TARGET = 0.005


def main(log: str | Path = LOG) -> dict[str, float]:
    trace = lc.read_trace(log)
    server = trace.fit(lc.CompleteRejection(2000), speed=TOKENS_PER_SECOND)
    print(f"{len(trace):,} requests at load {trace.load(TOKENS_PER_SECOND):.2f}: {server.note}")

    limit = server.required_limit(TARGET)
    policy = lc.CompleteRejection(limit)
    wait = server.replace(policy=policy).solve(rtol=1e-4).waiting_time.ppf(0.99)
    replayed = trace.replay(policy, speed=TOKENS_PER_SECOND).loss_probability
    print(
        f"To refuse at most {TARGET:.1%}, allow a backlog of {limit:,.0f} tokens; the log itself loses {replayed:.2%}."
    )
    print(f"Of those admitted, 99% then wait less than {wait:.2f} s.")

    speed = server.required_speed(TARGET)
    print(f"To keep the backlog at 2,000 tokens instead, serve {speed:,.0f} tokens a second.")
    return {"limit": limit, "replayed": replayed, "wait": wait, "speed": speed}


if __name__ == "__main__":
    main(*sys.argv[1:2])
