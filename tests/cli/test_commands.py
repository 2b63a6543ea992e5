import io
import math
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from running import LOG, MM1, REQUESTS, data, run

import levelcross as lc


def mm1_loss(limit, load=0.8):
    return (1 - load) / (np.exp((1 - load) * limit) - load)


def test_a_shift_that_may_be_meant_as_a_scale_is_pointed_out():
    assert "loc=2" in data("solve --arrivals 0.1 --work expon(2)")["warnings"][0]
    for law in ("expon(loc=2)", "uniform(1,2)", "gamma(2)", "gamma(2,0)"):
        assert "warnings" not in data(f"solve --arrivals 0.1 --work {law}")


def test_the_table_shows_an_infinite_mean():
    assert "mean_number_in_system  inf" in run("solve --arrivals 0.1 --work pareto(1.5)").stdout


def test_solve_prints_the_closed_form_in_both_forms():
    answer, table = data(f"solve {MM1} --limit 10"), run(f"solve {MM1} --limit 10")
    assert answer["loss_probability"] == pytest.approx(mm1_loss(10), rel=1e-9, abs=0)
    assert set(answer) == {*lc.Queue(0.5, 1).solve().to_dict(), "waiting_time"}
    assert table.stdout.split()[:2] == ["loss_probability", f"{mm1_loss(10):.9g}"] and not table.stderr


def test_quantiles_and_what_is_infinite():
    answer = data("solve --arrivals 0.5 --work expon --quantile 99%")
    assert answer["waiting_time"]["quantiles"]["0.99"] == pytest.approx(2 * math.log(50))
    heavy = data("solve --arrivals 0.1 --work 'lomax(1.5)' --quantile 0.5")
    assert heavy["workload"]["mean"] is None and heavy["log_loss_probability"] is None
    assert "waiting_time" not in data("solve --arrivals 0.5 --work 1 --speed 'piecewise([1], [1, 2])' --quantile 0.5")


def test_simulate_is_repeatable_and_covers_the_answer():
    first, again = (data(f"simulate {MM1} --limit 5 --jobs 2e5 --seed 3 --threads {count}") for count in (1, 2))
    loss = first["loss_probability"]
    assert first == again and abs(loss["value"] - mm1_loss(5)) < 4 * loss["stderr"]


def test_replay_reads_standard_input_and_writes_each_job():
    answer = data("replay --trace - --policy complete --limit 5 -o jobs.csv", input="time,work\n1,3\n0,4\n9,5\n")
    assert (answer["jobs"], answer["losses"]) == (3, 1)
    assert pd.read_csv("jobs.csv")["lost"].tolist() == [True, False, False]


def test_reading_options_reach_the_reader():
    Path("log.csv").write_text("at;a;b\n01/02/2024 00:00;1;1,5\n02/02/2024 00:00;1;0,5\n", encoding="utf-16")
    line = "replay --trace log.csv --time-column at --work-column b --decimal ,"
    assert data(f"{line} --dayfirst")["throughput"] == pytest.approx(1 / 86400)
    assert data(f"{line} --monthfirst")["throughput"] == pytest.approx(1 / 86400 / 31)


def test_a_sound_fit_is_reported_and_agrees():
    answer, table = data(f"solve {LOG}"), run(f"solve {LOG}")
    assert (answer["fit"]["model"], answer["fit"]["poisson"], answer["replay"]["agrees"]) == ("poisson", True, True)
    assert "Poisson arrivals, because" in table.stdout and table.stdout.startswith("Read 3,000") and not table.stderr


def test_a_poisson_fit_to_bursts_is_not_taken_on_trust():
    rng = np.random.default_rng(1)
    gaps = rng.exponential(np.where(rng.random(4000) < 0.97, 0.05, 65))
    pd.DataFrame({"time": gaps.cumsum(), "work": 1}).to_csv("bursts.csv", index=False)
    line = "solve --trace bursts.csv --policy complete --limit 10 --fit poisson"
    answer, table = data(line), run(line)
    assert answer["fit"]["poisson"] is False and answer["replay"]["agrees"] is False and len(answer["warnings"]) == 2
    assert "not Poisson" in table.stdout and "disagree" in table.stdout
    assert [text[:8] for text in table.stderr.splitlines()] == ["warning:"] * 2


@pytest.mark.skipif("LEVELCROSS_DATA" not in os.environ, reason="needs the Azure traces")
def test_the_azure_traces():
    def solved(name, options):
        path = shlex.quote(str(Path(os.environ["LEVELCROSS_DATA"], f"azure-llm-{name}.csv")))
        return data(
            f"solve --trace {path} --time-column TIMESTAMP --work-column GeneratedTokens --fit poisson {options}"
        )

    assert 0.024 < solved("conversation", "--speed 1451 --policy partial --limit 2000")["loss_probability"] < 0.027
    code = solved("code", "--speed 143 --policy complete --limit 1394")
    assert code["loss_probability"] < 1e-3 < 0.13 < code["replay"]["loss_probability"] and not code["replay"]["agrees"]


@pytest.mark.parametrize(
    ("find", "key", "others", "loss_at"),
    [
        ("limit", "required_limit", "--arrivals 0.8", mm1_loss),
        ("speed", "required_speed", "--arrivals 0.8 --limit 30", lambda speed: mm1_loss(30, 0.8 / speed)),
        ("arrivals", "max_arrival_rate", "--limit 30", lambda rate: mm1_loss(30, rate)),
    ],
)
def test_size_meets_its_target_even_as_printed(find, key, others, loss_at):
    line = f"size --work expon --policy partial --loss 1e-6 --find {find} {others}"
    answer, printed = data(line), float(run(line).stdout.split()[1])
    assert answer[key] == answer[find] and 0.999999e-6 < loss_at(printed) <= loss_at(answer[key]) <= 1e-6


def test_size_gives_factors_and_replays_its_answer():
    answer = data(f"size {MM1} --limit 9 --speed 'piecewise([3], [1, 2])' --loss 1% --find speed")
    assert answer["is_factor"] and answer["loss_probability"] == pytest.approx(0.01)
    for find in ("limit", "speed", "arrivals"):
        assert data(f"size {LOG} --loss 2% --find {find}")["replay"]["loss_probability"] == pytest.approx(0.02, rel=0.3)


def test_sweep_gives_the_same_rows_in_every_format():
    line = "sweep --arrivals 0.8,-1 --work expon --policy partial --policy none --limit 1:9:5"
    result = run(line)
    frame = pd.read_csv(io.StringIO(result.stdout), converters={"loss_probability": lambda text: float(text or "nan")})
    np.testing.assert_allclose(frame["loss_probability"][:5], mm1_loss(np.arange(1, 10, 2)), rtol=1e-9)
    assert frame["policy"].tolist() == ["partial"] * 10 + ["none"] * 10
    assert result.exit_code == 0 and result.stderr.startswith("warning: 10 of 20") and result.stderr.count("\n") == 1
    tables = [pd.DataFrame(data(line))]
    for name, read in (("t.parquet", pd.read_parquet), ("t.json", lambda name: pd.read_json(name, precise_float=True))):
        assert run(f"{line} -o {name} --threads 1").stdout == ""
        tables.append(read(name))
    for table in tables:
        np.testing.assert_array_equal(table["loss_probability"], frame["loss_probability"])


@pytest.mark.parametrize(
    "line",
    [
        f"solve {MM1} --limit 5",
        f"solve {LOG}",
        f"simulate {MM1} --limit 5 --jobs 1e5 --seed 1",
        f"replay {LOG}",
        f"size {MM1} --loss 1e-3",
        f"sweep {MM1} --limit 1,2,3",
        f"size {LOG} --loss 2% --find arrivals",
        "size --arrivals 3 --work expon --mean-wait 0.1 --find servers",
        "ruin --premium 1.25 --claim-rate 1 --claims expon --probability 1%",
    ],
    ids=lambda line: line[:12],
)
def test_every_command_draws(line):
    assert run(f"{line} --plot picture.svg").exit_code == 0
    assert os.listdir() == ["picture.svg"] and "<svg" in Path("picture.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("resolve", "No such command"),
        ("solve --lmit 3", "--limit"),
        ("solve --work", "requires an argument"),
        ("solve extra", "unexpected"),
        ("solve", "--arrivals and --work"),
        ("solve --arrivals expon --work 1", "renewal"),
        ("solve --arrivals -1 --work 1", "arrivals is -1"),
        ("solve --arrivals 2 --work 1", "no steady state"),
        ("solve --arrivals 1 --work norm", "work"),
        ("solve --arrivals 1 --work 'argus(1e-300, 1e300)'", ""),
        ("solve --arrivals 1 --work 'gamma(-1)'", "work"),
        ("solve --arrivals 1 --work 'a\nb\x1b[2J'", "--work"),
        ("solve --arrivals 0.5 --work 1 --limit 3", "--policy"),
        ("solve --arrivals 0.5 --work 1 --policy fifo", "impatience"),
        ("solve --arrivals 0.5 --work 1 --fit poisson", "--trace"),
        (f"solve {MM1}", "--limit"),
        (f"solve {MM1} --limit 3 --rtol nan", "rtol"),
        (f"solve {MM1} --limit 3 --rtol 1e-30", "relative error"),
        (f"solve {MM1} --limit 3 --plot picture.doc", ".png"),
        (f"solve {MM1} --limit 3 --plot nowhere/picture.png", "folder"),
        (f"solve {LOG} --work expon", "cannot go with"),
        (f"solve {LOG} --work 1 --work-column tokens", "cannot go with"),
        (f"solve {LOG} --work-weight tokens", "NAME=WEIGHT"),
        (f"solve {MM1} --limit 3 --report page.pdf", ".html"),
        ("solve --arrivals 1 --work 1 --servers 0", "--servers"),
        ("solve --arrivals 1 --work 1 --servers 2.5", "--servers"),
        ("solve --arrivals 1 --work 1 --servers 3 --capacity 2", "capacity is 2"),
        ("solve --arrivals 1 --work 'gamma(2)' --servers 3", "levelcross simulate"),
        ("solve --model missing.json", "missing.json"),
        (f"solve --model {shlex.quote(str(REQUESTS))}", "damaged"),
        ("size --arrivals 1 --work 1 --share 80% --find servers", "no wait"),
        ("size --arrivals 1 --work 1 --loss 1% --find servers", "--capacity"),
        ("fit --trace log.csv -o log.csv", "would replace the trace"),
        ("ruin --premium 2 --claim-rate 1 --claims 1", "--capital"),
        ("ruin --capital 1 --claims 1", "--premium and --claim-rate"),
        ("ruin --capital 1 --premium 2 --claim-rate 1 --claims 1 --per year", "--trace"),
        (f"solve {LOG} --work-column size", "tokens"),
        ("solve --trace missing.csv", "missing.csv"),
        ("replay --trace .", "."),
        ("replay", "--trace"),
        ("replay --trace log.csv -o ./log.csv", "would replace the trace"),
        (f"simulate {MM1} --limit 3 --jobs 0.5", "--jobs"),
        (f"simulate {MM1} --limit 3 --seed -1", "--seed"),
        (f"size {MM1}", "--loss"),
        (f"size {MM1} --loss 2", "--loss"),
        (f"size {MM1} --loss 0.01 --speed 0.4", "floor of 0.5"),
        (f"size {MM1} --loss 0.01 --find speed", "--limit"),
        ("size --arrivals 0.5 --work 1 --loss 0.1", "--policy"),
        (f"sweep {MM1} --limit 1:5", "first:last:count"),
        (f"sweep {MM1} --limit 1:5:1e4 --speed 1:2:1e4", "combinations"),
        (f"sweep {MM1} --limit -1", "no point"),
        (f"sweep {MM1} --limit 1 -o table.xls", ".parquet"),
        (f"sweep {MM1} --limit 1 --scheduler ''", "address"),
    ],
    ids=lambda text: text[-20:],
)
def test_bad_input_gives_one_line_and_status_two(line, cause):
    result = run(line)
    assert (result.exit_code, result.stdout, os.listdir()) == (2, "", [])
    assert result.stderr.startswith("error: ") and result.stderr[:-1].isprintable() and cause in result.stderr
    message = result.stderr.replace("norm()", "")  # a law, as the command line also writes it
    assert not re.search(r"\w\(\)|Error\b|Rejection", message), "it quotes Python"


def test_help_and_version():
    assert all(name in run("").stdout for name in ("solve", "simulate", "replay", "size", "sweep", "fit", "ruin"))
    assert lc.__version__ in run("--version").stdout


def test_the_module_runs_and_loads_pandas_only_for_a_trace():
    environment = {**os.environ, "PYTHONPATH": str(Path(lc.__file__).parents[1])}
    command = [sys.executable, "-X", "importtime", "-m", "levelcross", "solve", "--arrivals", "0.5", "--work", "1"]
    result = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    assert "idle_probability" in result.stdout
    assert not any(name in result.stderr for name in ("pandas", "matplotlib", "scipy.stats"))


def test_the_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "levelcross", "size", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--find" in result.stdout and "numpy" not in result.stderr
