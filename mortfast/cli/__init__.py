"""The `mortfast` command. Each subcommand is a declaration of one function's flags."""

from mortfast.cli.app import main

__all__ = ["main"]
