"""Turn the declarations into a Typer application."""

import gc
import os
import sys
from contextlib import suppress
from inspect import Parameter, Signature
from typing import Annotated, Any

import typer

import mortfast
from mortfast.cli import record_commands, table_commands, trend_commands
from mortfast.cli.commands import Argument, Command, Flag
from mortfast.cli.running import run

COMMANDS = {
    "Death records": record_commands.COMMANDS,
    "Laws and life tables": table_commands.COMMANDS,
    "Rates and trends": trend_commands.COMMANDS,
}


def _argument(index: int, argument: Argument) -> Parameter:
    kind = list[str] if argument.several else str if argument.required else str | None
    info = typer.Argument(metavar=argument.name, help=argument.help, show_default=False)
    default = Parameter.empty if argument.required else None
    return Parameter(
        f"input_{index}", Parameter.KEYWORD_ONLY, annotation=Annotated[kind, info], default=default
    )


def _option(flag: Flag, panel: str | None = None) -> Parameter:
    names = (flag.spelled or f"--{flag.keyword.replace('_', '-')}").split()
    info = typer.Option(
        *names, metavar=flag.takes or " ", help=flag.help, show_default=False, rich_help_panel=panel
    )
    kind, default = (flag.kind | None, None) if flag.takes else (bool, False)
    return Parameter(
        flag.keyword, Parameter.KEYWORD_ONLY, annotation=Annotated[kind, info], default=default
    )


def _outputs(command: Command) -> list[Flag]:
    written = (
        "The report. Default: report.html."
        if command.name == "study"
        else "CSV, Parquet or xlsx, by extension."
    )
    plot = Flag("plot", "FILE", "Save the picture: PNG, SVG or PDF, by extension.")
    return [Flag("output", "FILE", written, spelled="--output -o"), *[plot] * command.has_plot]


def _callback(command: Command) -> Any:
    def callback(**values: Any) -> None:
        inputs = [values.pop(f"input_{index}") for index in range(len(command.arguments))]
        negated = [
            flag.keyword
            for flag in (*command.flags, *command.shared)
            if (flag.spelled or "").startswith("--no-")
        ]
        given = {
            name: value
            for name, value in values.items()
            if value is not None and value is not False and value != []
        }
        raise typer.Exit(
            run(command, inputs, given | {name: False for name in negated if name in given})
        )

    parameters = [
        *(_argument(index, argument) for index, argument in enumerate(command.arguments)),
        *(_option(flag) for flag in command.flags),
        *(_option(flag, "Reading") for flag in command.shared),
        *(_option(flag, "Output") for flag in _outputs(command)),
    ]
    callback.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    callback.__annotations__ = {p.name: p.annotation for p in parameters}
    return callback


def _version(asked: bool) -> None:
    if asked:
        print(f"mortfast {mortfast.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Measure mortality at old ages. Try: mortfast demo"""


def build_app(only: str | None = None) -> typer.Typer:
    """If `only` names a command, the others are not built, which saves a little time."""
    is_known = any(command.name == only for commands in COMMANDS.values() for command in commands)
    app = typer.Typer(
        callback=_root,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    for panel, commands in COMMANDS.items():
        for command in (each for each in commands if each.name == only or not is_known):
            help = f"{command.help}\n\nExample: {command.example}"
            app.command(command.name, help=help, short_help=command.help, rich_help_panel=panel)(
                _callback(command)
            )
    return app


def main() -> None:
    gc.disable()  # Importing Numba and pandas makes many objects, and next to no garbage.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads would keep a core busy.
    status = 0
    try:
        build_app(*sys.argv[1:2])(prog_name="mortfast")
    except SystemExit as ending:
        status = int(ending.code or 0)
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):
            stream.flush()
    # Tearing the interpreter down would take longer than most commands, and wait for any reader
    # that is still blocked on a pipe.
    os._exit(status)
