"""The program: its commands, and how it ends when something is wrong."""

from __future__ import annotations

import sys
import traceback
import warnings
from typing import Any, NoReturn

import click

from levelcross import __version__
from levelcross.cli import measuring, plan
from levelcross.cli.output import say, warn
from levelcross.errors import LevelcrossError

BAD_INPUT = 2
INTERRUPTED = 130


class _Program(click.Group):
    """Reports each error and each warning in one line, where click and Python would use several."""

    def main(self, *arguments: Any, **options: Any) -> NoReturn:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: warn(str(message))
                status = super().main(*arguments, **{**options, "standalone_mode": False})
        except click.Abort:
            _fail("interrupted", INTERRUPTED)
        except click.ClickException as error:
            _fail(error.format_message())
        except LevelcrossError as error:
            _fail(str(error))
        except OSError as error:
            _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        except MemoryError:
            _fail("out of memory; ask for less")
        except Exception as error:
            if not _came_from_a_law(error):
                raise
            _fail(f"SciPy cannot evaluate a law with these parameters ({type(error).__name__}: {error}); give others")
        sys.exit(status or 0)


def _came_from_a_law(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith("scipy.stats") for frame, _ in frames)


def _fail(message: str, status: int = BAD_INPUT) -> NoReturn:
    say("error", message)
    sys.exit(status)


@click.group(
    "levelcross",
    cls=_Program,
    commands=[measuring.solve, measuring.simulate, measuring.replay, plan.size, plan.sweep],
    invoke_without_command=True,
    subcommand_metavar="COMMAND [OPTIONS]",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="levelcross")
@click.pass_context
def main(context: click.Context) -> None:
    """Exact answers for queues, dams and reserves with a limit on their workload.

    \b
      levelcross solve --arrivals 0.5 --work "lognorm(s=1)" --policy complete --limit 20
      levelcross solve --trace requests.csv --speed 1500 --policy partial --limit 2000
      levelcross size --arrivals 0.8 --work expon --policy partial --loss 1e-9 --find limit
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())
