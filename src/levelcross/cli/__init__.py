"""The command line."""

from levelcross.cli.app import main

__all__ = ["main"]
