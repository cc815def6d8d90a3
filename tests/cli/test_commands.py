"""Every command, through its own example, in this process."""

import inspect
import io
import shlex

import pandas as pd
import pytest
from typer.testing import CliRunner

import mortfast
from mortfast.cli.app import COMMANDS, build_app
from mortfast.table.load import TableOptions

ALL = [command for commands in COMMANDS.values() for command in commands]


def run(line, **options):
    return CliRunner().invoke(build_app(), shlex.split(line)[1:], catch_exceptions=False, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The examples run in order, and later ones read what earlier ones wrote."""
    return tmp_path_factory.mktemp("examples")


@pytest.mark.parametrize("command", ALL, ids=lambda command: command.name)
def test_the_example_works_and_draws(command, folder, monkeypatch):
    monkeypatch.chdir(folder)
    for name, needed in (("simulate", "dmf.txt"), ("count", "counts.csv")):
        if command.name != name and not (folder / needed).exists():
            run(next(other.example for other in ALL if other.name == name))
    result = run(command.example + f" --plot {command.name}.png" * command.has_plot)
    assert result.exit_code == 0, result.stderr
    assert not command.has_plot or (folder / f"{command.name}.png").read_bytes().startswith(
        b"\x89PNG"
    )
    if command.gives_table and " -o " not in command.example:
        assert len(pd.read_csv(io.StringIO(result.stdout))) > 0
    assert "Example: mortfast" in run(f"mortfast {command.name} --help").stdout


@pytest.mark.parametrize("command", ALL, ids=lambda command: command.name)
def test_flags_and_keywords_are_the_same(command):
    parameters = inspect.signature(getattr(mortfast, command.function)).parameters
    keywords = {name for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
    if "options" in parameters:
        keywords |= set(
            mortfast.count.__kwdefaults__
            if command.shows_progress
            else TableOptions.__annotations__
        )
    assert {flag.keyword for flag in (*command.flags, *command.shared)} == keywords - {
        "executor",
        "progress",
        "output",
    }


def test_the_public_names_are_all_there_and_documented():
    for name in mortfast.__all__:
        assert getattr(mortfast, name).__doc__, name


def test_one_command_feeds_the_next(tmp_path):
    text = run(
        "mortfast graduate example:simulated-regions --by sex --open-age 100 --form poisson"
    ).stdout
    for step in (
        "blend - example:medicare-extinct --ages 85-89",
        "extend - --method kannisto",
        "lifetable -",
        "impair - --anchor-age 60 --rr 2",
    ):
        result = run(f"mortfast {step}", input=text)
        assert result.exit_code == 0, result.stderr
        text = result.stdout
    at_60 = pd.read_csv(io.StringIO(text)).query("age == 60")
    assert len(at_60) == 10 and (at_60["ex"] < at_60["reference_ex"]).all()


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("count nowhere.txt", 1, "does not exist"),
        ("lifetable example:us-1979-81 -o nowhere/a.csv", 1, "cannot be written"),
        ("lifetable example:us-1979-81 --smooth much", 2, "Choose from"),
        ("lifetable example:us-1979-81 --plot a.doc", 2, "Choose from"),
        ("lifetable example:nothing", 2, "us-1979-81"),
        ("study x -o report.pdf", 2, ".html"),
        ("count", 2, "Missing"),
    ],
)
def test_exit_status(line, status, message):
    result = run(f"mortfast {line}")
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr
