"""The commands and their help. Each imports its work only when it runs, so that `--help` loads nothing but click."""

from __future__ import annotations

from typing import Any

import click

from levelcross.cli import options

_FINDS = ("limit", "speed", "arrivals", "servers", "capacity")


@click.command(short_help="The loss, the wait and more for a queue, exactly.")
@options.parts()
@options.sources()
@options.rtol
@options.quantiles
@options.outputs("the law of the workload, or with a trace the model against the replay,")
def solve(**given: Any) -> None:
    """The steady state of a queue, given by --arrivals and --work, saved in a --model or fitted to a --trace.

    A trace is also replayed, and each measure of the model is held against the replay's. A fitted model that has no
    exact route is simulated.

    \b
      levelcross solve --arrivals 0.5 --work "lognorm(s=1)" --policy complete --limit 20
      levelcross solve --arrivals 9 --work expon --servers 10 --capacity 15
    """
    from levelcross.cli.questions.measuring import run_solve

    run_solve(**given)


@click.command(short_help="The same measures by simulation, with intervals.")
@options.parts()
@options.sources()
@click.option("--jobs", "count", type=options.COUNT, default=1_000_000, help="How many arrivals; 1e6 by default.")
@options.seed
@options.threads
@options.quantiles
@options.outputs("the observed law of the workload, or with a trace the model against the replay,")
def simulate(**given: Any) -> None:
    """Estimates the steady state by simulation. It takes every queue, also those that solve does not."""
    from levelcross.cli.questions.measuring import run_simulate

    run_simulate(**given)


@click.command(short_help="Run a recorded log through a queue.")
@options.parts("work", "policy", "limit", "speed", "servers", "routing", "capacity")
@options.trace(required=True)
@options.seed
@options.quantiles
@options.table("each job's outcome")
@options.outputs("the workload over time")
def replay(**given: Any) -> None:
    """Runs the jobs of a --trace, as they were recorded, through a queue that starts empty. No model is fitted."""
    from levelcross.cli.questions.replaying import run_replay

    run_replay(**given)


@click.command(short_help="The servers, limit, capacity, speed or arrivals that meet a target.")
@click.option(
    "--find", type=click.Choice(_FINDS, case_sensitive=False), default="limit", show_default=True, help="What to size."
)
@options.targets()
@options.parts()
@options.sources()
@options.rtol
@options.seed
@options.outputs("the target's measure against what was sought")
def size(**given: Any) -> None:
    """The fewest servers, smallest limit or capacity, lowest speed or highest arrival rate that meets every target.

    What is sought may be left out. A speed or arrivals that are not a number keep their form, and the answer is the
    factor to scale them by. For --idle alone, --find speed gives the highest speed: a reservoir's yield.

    With a --trace, the replay answers what the log can show, and a fitted model goes beyond it. A model with no exact
    route is sized by simulation.

    \b
      levelcross size --arrivals 0.8 --work expon --policy partial --loss 1e-9 --find limit
      levelcross size --arrivals 100/1800 --work "expon(scale=180)" --wait 20 --share 80% --find servers
      levelcross size --trace rain.csv --speed 2/86400 --policy partial --idle 5% --find limit
    """
    from levelcross.cli.questions.sizing import run_size

    run_size(**given)


@click.command(short_help="A table of results over a grid of models.")
@options.axes()
@options.sources()
@click.option(
    "--measure",
    "measures",
    multiple=True,
    metavar="NAME",
    help=options.MEASURES,
)
@options.rtol
@options.threads
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://127.0.0.1:8786.")
@options.table("the table")
@click.option("--json", "as_json", is_flag=True, help="Print strict JSON instead of CSV.")
@options.plot("the first measure against the longest numeric axis")
def sweep(**given: Any) -> None:
    """Solves every combination of the values given, and prints CSV unless told otherwise.

    Each option of the model takes values with commas between them, and ranges written first:last:count or
    first:last:count:log. A point that fails becomes a row with its reason.

    \b
      levelcross sweep --arrivals 0.5,0.8 --work expon --policy partial,complete --limit 1:50:50 -o loss.csv
    """
    from levelcross.cli.questions.sweeping import run_sweep

    run_sweep(**given)


@click.command(short_help="Fit a model to a log, and save it.")
@options.parts("work", "policy", "limit", "speed", "servers", "routing", "capacity")
@options.trace(required=True)
@options.fitting()
@click.option("--output", "-o", type=options.FILE, required=True, help="The model file to write, such as model.json.")
@options.as_json
def fit(**given: Any) -> None:
    """Fits arrivals and work to a --trace, and saves them for --model, so that other commands need not fit again.

    The speed, policy and servers are saved too. A later command may give others.

    \b
      levelcross fit --trace requests.csv -o model.json
      levelcross solve --model model.json --speed 1500 --policy complete --limit 2000
    """
    from levelcross.cli.questions.fitted import run_fit

    run_fit(**given)


@click.command(short_help="An insurer's probability of ruin, or the capital for it.")
@options.insurer()
@options.sources()
@options.seed
@options.outputs("ruin against capital")
def ruin(**given: Any) -> None:
    """The probability of ruin from a --capital, or the capital for a --probability; ever, or by a --horizon.

    Claims come from --claim-rate and --claims, from a saved --model, or from a --trace of dated claims. Dates are read
    in seconds, unless --per names the unit of the premium, the horizon and the discount.

    \b
      levelcross ruin --premium 1.25 --claim-rate 1 --claims "lognorm(s=1, scale=0.6)" --capital 20 --horizon 10
      levelcross ruin --trace claims.csv --loading 20% --per year --horizon 1 --probability 0.5%
    """
    from levelcross.cli.questions.ruining import run_ruin

    run_ruin(**given)


COMMANDS = [solve, size, replay, fit, simulate, sweep, ruin]
