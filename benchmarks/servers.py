"""Several servers, capacities and sizing.

With LEVELCROSS_DATA set to the folder of the logs, it also sizes the models that are fitted to them.
"""

import math
import os
import statistics
import warnings
from pathlib import Path

from scipy import stats
from timing import best_time, duration, verdict

import levelcross as lc

#: How each log is read.
LOGS = {
    "azure-llm-conversation.csv": {"work": "GeneratedTokens"},
    "azure-llm-code.csv": {"work": "GeneratedTokens"},
    "seattle-weather.csv": {"work": "precipitation"},
    "deckers-creek.rdb": {},
    "nasa-ipsc.swf.gz": {},
    "web-requests.csv": {},
}
LOAD = 0.6


def targets():
    work, patience = stats.expon(scale=180), lc.Impatience(stats.expon(scale=120))
    service_level, gamma, lognormal = (
        lc.Target(wait=20, share=0.9),
        stats.gamma(2, scale=0.5),
        stats.lognorm(1, scale=0.6),
    )
    rows = [
        ("Erlang A, 1,000 servers", lambda: lc.Queue(5.5, work, patience, servers=1000).solve(), 2e-3),
        ("  staffed for a service level", lambda: lc.Queue(5.9, work, patience).required_servers(service_level), 20e-3),
        ("  staffed for a loss", lambda: lc.Queue(5.5, work, patience).required_servers(0.01), 20e-3),
        ("M/D/1/1000", lambda: lc.Queue(0.95, 1.0, capacity=1000).solve(), 5e-3),
        ("M/gamma/1/1000", lambda: lc.Queue(0.95, gamma, capacity=1000).solve(), 5e-3),
        ("M/lognormal/1/1000", lambda: lc.Queue(0.95, lognormal, capacity=1000).solve(), 5e-3),
    ]
    for name, call, most in rows:
        seconds = best_time(call)
        print(f"{name:<32}{duration(seconds):>10}   target {duration(most):<8}{verdict(seconds < most)}")


def erlang_c():
    try:
        from pyworkforce.queuing import ErlangC
    except ImportError as error:
        print(f"\npyworkforce cannot be loaded ({error}), so Erlang C is not compared")
        return
    print(f"\n{'Erlang C, 80% within 20 s':<32}{'levelcross':>12}{'pyworkforce':>14}")
    work, target = stats.expon(scale=180), lc.Target(wait=20, share=0.8)
    for load in (10, 1000, 20_000):
        queue = lc.Queue(load / 180, work)
        peer = ErlangC(transactions=load, aht=180, asa=20, interval=180)
        servers = queue.required_servers(target)
        assert servers == peer.required_positions(service_level=0.8)["raw_positions"]
        staffed = queue.replace(servers=servers)
        assert math.isclose(staffed.solve().service_level(20), peer.service_level(servers), rel_tol=1e-8)
        rows = {
            "service level": (
                lambda q=staffed: q.solve().service_level(20),
                lambda p=peer, n=servers: p.service_level(n),
            ),
            "staffing": (lambda q=queue: q.required_servers(target), lambda p=peer: p.required_positions(0.8)),
        }
        for name, (ours, theirs) in rows.items():
            print(
                f"{f'{name}, {servers:,} servers':<32}{duration(best_time(ours)):>12}{duration(best_time(theirs)):>14}"
            )


def fitted(path):
    trace = lc.read_trace(path, **LOGS[path.name])
    return trace.fit(lc.CompleteRejection(1), speed=trace.arrival_rate * trace.work.mean() / LOAD)


def fitted_models(folder):
    print(f"\nrequired_limit(1e-4, rtol=1e-3) of fitted models at load {LOAD}, under complete rejection")
    times = []
    for name in LOGS:
        with warnings.catch_warnings(action="ignore"):
            queue = fitted(folder / name)
        limit = queue.required_limit(1e-4, rtol=1e-3)
        times.append(best_time(lambda queue=queue: queue.required_limit(1e-4, rtol=1e-3), least=1))
        print(f"{name:<32}{duration(times[-1]):>10}   limit {limit:.4g}")
    print(f"{'geometric mean':<32}{duration(statistics.geometric_mean(times)):>10}")


if __name__ == "__main__":
    targets()
    erlang_c()
    if "LEVELCROSS_DATA" in os.environ:
        fitted_models(Path(os.environ["LEVELCROSS_DATA"]))
