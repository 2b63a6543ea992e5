"""The program: its commands, and how it ends when something is wrong."""

from __future__ import annotations

import sys
import warnings
from typing import Any, NoReturn

import click

from levelcross import __version__
from levelcross._progress import PROGRESS
from levelcross.cli import terminal
from levelcross.cli.commands import COMMANDS
from levelcross.errors import LevelcrossError

BAD_INPUT = 2
INTERRUPTED = 130


class _Program(click.Group):
    """Reports each error and each warning in one line, where click and Python would use several."""

    def main(self, *arguments: Any, **options: Any) -> NoReturn:
        try:
            with warnings.catch_warnings():  # the process is the program's own
                warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
                warnings.filterwarnings("ignore", module="openpyxl")  # about a workbook's styles, which are not read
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
            _fail("SciPy cannot evaluate a law with these parameters; give others")
        sys.exit(status or 0)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        terminal.remember_command(ctx, args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with PROGRESS.shown("Working"):
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


def _came_from_a_law(error: Exception) -> bool:
    import traceback

    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith("scipy.stats") for frame, _ in frames)


def _fail(message: str, status: int = BAD_INPUT) -> NoReturn:
    terminal.say("error", message)
    sys.exit(status)


@click.group(
    "levelcross",
    cls=_Program,
    commands=COMMANDS,
    invoke_without_command=True,
    subcommand_metavar="COMMAND [OPTIONS]",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="levelcross")
@click.pass_context
def main(context: click.Context) -> None:
    """Exact answers for queues, dams and insurers' reserves: losses, waits, sizes and ruin.

    \b
      levelcross size --arrivals 0.8 --work expon --policy partial --loss 1e-9 --find limit
      levelcross size --trace requests.csv --speed 500 --wait 2 --share 99% --find servers
      levelcross ruin --premium 1.25 --claim-rate 1 --claims expon --probability 1%
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())
