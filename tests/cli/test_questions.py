"""What people ask on the command line: servers, a log, a saved model, ruin, and a page to hand over."""

import base64
import math
import os
import shlex
from html.parser import HTMLParser
from pathlib import Path

import pytest
from running import EXAMPLES, LOG, MM1, REQUESTS, data, run

import levelcross as lc
from levelcross.cli.wording import for_command_line

CENTRE = "--arrivals 100/1800 --work 'expon(scale=180)' --policy impatience --limit 'expon(scale=120)'"
INSURER = "ruin --premium 1.25 --claim-rate 1 --claims expon"
CLAIMS = f"ruin --trace {shlex.quote(str(EXAMPLES / 'claims.csv'))}"


def test_a_call_centre_is_staffed():
    line = f"size {CENTRE} --wait 20 --share 80% --find servers"
    answer = data(line)
    assert run(line).stdout.split()[:2] == ["required_servers", "12"]
    assert answer["servers"] == 12 and answer["basis"] == "model" and answer["service_level"] >= 0.8


def test_the_wait_is_printed_wherever_there_is_one():
    wait = data("solve --arrivals 0.8 --work expon")["waiting_time"]
    exact = {"0.5": 5 * math.log(1.6), "0.95": 5 * math.log(16), "0.99": 5 * math.log(80)}
    assert wait["mean"] == pytest.approx(4) and wait["quantiles"] == pytest.approx(exact, rel=1e-8)
    for line in (f"solve {MM1} --limit 9", f"simulate {MM1} --limit 9 --jobs 1e5 --seed 1", f"replay {LOG}"):
        assert "wait, 99%" in run(line).stdout


def test_size_turns_to_simulation_by_itself_and_says_so():
    line = "size --arrivals 2 --work 'gamma(2, scale=0.5)' --mean-wait 0.2 --find servers"
    assert data(line)["basis"] == "simulation" and "by simulation" in run(line).stdout


def test_an_answer_from_a_log_holds_on_it_as_printed():
    log = f"--trace {shlex.quote(str(REQUESTS))} --speed 1300 --policy complete"
    table = run(f"size {log} --loss 2%").stdout
    limit = table.partition("required_limit")[2].split()[0]
    assert table.startswith("Read 3,000 jobs") and "95% interval" in table
    assert data(f"replay {log} --limit {limit}")["loss_probability"] <= 0.02


def test_a_weighted_sum_and_times_alone():
    Path("log.csv").write_text("time,prompt,output\n0,100,5\n1,,5\n9,200,10\n")
    line = "replay --trace log.csv --work-weight prompt=0.1 --work-weight output=1"
    assert "--missing" in run(line).stderr
    assert data(f"{line} --missing skip")["max_workload"] == 36
    assert data("replay --trace log.csv --work 4")["max_workload"] == 7


def test_a_saved_fit_answers_as_the_log_does():
    assert run(f"fit --trace {shlex.quote(str(REQUESTS))} -o model.json").stdout.startswith("Read 3,000 jobs")
    saved = data("solve --model model.json --speed 1300 --policy complete --limit 2000")
    assert saved["loss_probability"] == pytest.approx(data(f"solve {LOG}")["loss_probability"], rel=1e-3)
    assert data(f"solve {LOG} --model model.json")["replay"]["agrees"]


def test_options_replace_the_parts_of_a_saved_model():
    lc.save(lc.Queue(0.8, lc.PhaseType([1], [[-1]]), lc.PartialRejection(3), speed=2), "dam.json")
    for options, same in [
        ("", "--limit 3 --speed 2"),
        ("--limit 9", "--limit 9 --speed 2"),
        ("--speed 1", "--limit 3"),
    ]:
        loss = data(f"solve --model dam.json {options}")["loss_probability"]
        assert loss == pytest.approx(data(f"solve {MM1} {same}")["loss_probability"], rel=1e-9, abs=0)


def test_ruin_and_its_capital_have_the_closed_form():
    answer = data(f"{INSURER} --capital 20")
    assert answer["ruin_probability"] == pytest.approx(0.8 * math.exp(-4), rel=1e-8)
    assert answer["adjustment_coefficient"] == pytest.approx(0.2)
    assert data(f"{INSURER} --probability 1%")["required_capital"] == pytest.approx(5 * math.log(80), rel=1e-8)
    assert 0 < data(f"{INSURER} --capital 20 --horizon 50")["ruin_probability"] < answer["ruin_probability"]
    assert data("ruin --loading 25% --claim-rate 1 --claims expon --capital 20") == answer


def test_dividends_are_greatest_at_the_best_barrier():
    def at(barrier):
        return data(f"{INSURER} --capital 1 --discount 1% --barrier {barrier}")

    best = at(5)["best_barrier"]
    assert at(0.9 * best)["dividends"] < at(best)["dividends"] > at(1.1 * best)["dividends"]


def test_ruin_by_a_horizon_under_renewal_claims_is_simulated():
    answer = data("ruin --premium 1.25 --claim-rate 'renewal(1)' --claims expon --capital 1 --horizon 1.5")
    low, high = answer["interval"]
    assert answer["method"] == "simulation" and abs(answer["ruin_probability"] - math.exp(-2.25)) < high - low
    sized = data("ruin --premium 1.25 --claim-rate 'renewal(1)' --claims expon --probability 10% --horizon 1.5")
    assert 0 <= sized["required_capital"] - (math.log(10) - 1.25) < 0.06


def test_dated_claims_give_one_answer_in_any_unit_of_time():
    yearly = data(f"{CLAIMS} --premium 1e6 --per year --horizon 2 --capital 1e5")
    by_second = data(f"{CLAIMS} --premium 1e6/31557600 --horizon 63115200 --capital 1e5")
    assert yearly["ruin_probability"] == pytest.approx(by_second["ruin_probability"], rel=1e-4, abs=0)
    assert "--per year" in run(f"{CLAIMS} --premium 1e6 --capital 0").stderr


def test_the_capital_that_a_log_needed_is_its_deepest_fall():
    Path("claims.csv").write_text("time,amount\n0,1\n10,6\n12,5\n40,2\n50,1\n")
    line = "ruin --trace claims.csv --premium 1 --capital 7 --fit poisson"
    assert data(line)["replay"] == {"capital_needed": 9, "is_ruined": True}
    assert data(f"{line} --horizon 1")["replay"] == {"capital_needed": 6, "is_ruined": False}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.mark.parametrize(
    "line",
    [
        "solve {log} --policy complete --limit 2000",
        "size {log} --mean-wait 0.5 --find servers",
        "replay {log}",
        "ruin --trace {name} --work-column {column} --loading 30% --capital 3000",
    ],
    ids=lambda line: line[:5],
)
def test_a_report_loads_nothing_and_keeps_text_as_text(line):
    name, column = "a&b.csv", "<script>$x_$</script>"
    Path(name).write_text(REQUESTS.read_text().replace("tokens", column))
    name, quoted = shlex.quote(name), shlex.quote(column)
    line = line.format(log=f"--trace {name} --work-column {quoted} --speed 1300", name=name, column=quoted)
    result = run(f"{line} --report page.html")
    assert result.exit_code == 0 and "left out" not in result.stderr, result.stderr
    page = Page(Path("page.html").read_text(encoding="utf-8"))
    images = [base64.b64decode(link.partition(",")[2]) for link in page.links if link.startswith("data:image")]
    assert all(link.startswith("data:") for link in page.links) and "script" not in page.tags
    assert 2 <= len(images) <= 3 and all(b"<svg" in image for image in images)
    assert column in page.text and shlex.join(shlex.split(f"levelcross {line}")) in page.text


@pytest.mark.parametrize(
    ("message", "printed"),
    [
        ("loosen rtol, or use simulate()", "loosen --rtol, or use levelcross simulate"),
        ("set a limit such as PartialRejection(limit)", "set a limit such as --policy partial with --limit"),
        ("give missing='skip' or 'zero' (--missing)", "give --missing 'skip' or 'zero'"),
        ("no column 'rtol' in 'fit().csv'", "no column 'rtol' in 'fit().csv'"),
    ],
)
def test_a_remedy_names_a_flag_and_leaves_the_users_text(message, printed):
    assert for_command_line(message) == printed


@pytest.mark.skipif("LEVELCROSS_DATA" not in os.environ, reason="needs the public logs")
def test_servers_and_a_tank_from_the_public_logs():
    def sized(name, options):
        path = shlex.quote(str(Path(os.environ["LEVELCROSS_DATA"], name)))
        return float(run(f"size --trace {path} {options}").stdout.partition("required_")[2].split()[1])

    fleet = "--work-column GeneratedTokens --speed 50 --wait 2 --share 99% --find servers"
    assert sized("azure-llm-code.csv", fleet) == 18
    tank = "--work-column precipitation --speed 2/86400 --policy partial --idle 5% --find limit"
    assert sized("seattle-weather.csv", tank) == pytest.approx(146, abs=1)
