"""What only a real process shows: imports, pipes, terminals, signals and full disks."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import mortfast

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")
MORTFAST = [sys.executable, "-m", "mortfast"]


def run(*words, **options):
    return subprocess.run(
        [*MORTFAST, *map(str, words)],
        capture_output="stdout" not in options,
        timeout=120,
        **options,
    )


def imported(*words):
    lines = (
        run(*words, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr.decode().splitlines()
    )
    return {line.rpartition("|")[2].strip() for line in lines}


def test_imports_are_lazy(dmf):
    assert {"typer", "numba", "pandas"} & imported("--help") == {"typer"}
    assert {"numba", "matplotlib"} & imported("count", dmf) == {"numba"}


def test_standard_input(dmf):
    assert (
        run("count", "-", input=dmf.read_bytes()).stdout
        == run("count", dmf, "--no-mmap").stdout
        != b""
    )


def test_a_closed_pipe_ends_quietly(dmf):
    with subprocess.Popen(
        [*MORTFAST, "count", dmf, "--by", "state"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        assert process.stdout.readline().startswith(b"cohort,state")
        process.stdout.close()
        assert b"Error" not in process.stderr.read()
    assert process.returncode == 0


def test_a_full_disk_leaves_the_earlier_file_whole(dmf, tmp_path):
    import resource

    mortfast.count(dmf)  # Compiled here, since the limit would stop the cache too.
    (output := tmp_path / "counts.csv").write_text("earlier")
    result = run(
        "count",
        dmf,
        "-o",
        output,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
    )
    assert (
        result.returncode == 1
        and b"cannot be written" in result.stderr
        and b"Traceback" not in result.stderr
    )
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_ctrl_c_stops_a_run_that_waits_for_input(dmf, tmp_path):
    line = [*MORTFAST, "count", "-", "-o", tmp_path / "counts.csv"]
    default_handler = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        line, stdin=subprocess.PIPE, stderr=subprocess.PIPE, preexec_fn=default_handler
    ) as process:
        process.stdin.write(dmf.read_bytes())
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
        assert b"Traceback" not in process.stderr.read()
    assert not list(tmp_path.iterdir())


def test_a_terminal_gets_a_progress_bar_and_a_readable_table(dmf):
    ours, theirs = os.openpty()
    with subprocess.Popen(
        [*MORTFAST, "count", dmf], stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(theirs)
        shown = b""
        while b"-o FILE" not in shown:
            shown += os.read(ours, 1 << 16)
    os.close(ours)
    assert b"100%" in shown and b"cohort  age_months  deaths" in shown


def test_an_install_with_nowhere_to_cache_still_works():
    script = (
        "from numba.core import caching; caching.CacheImpl._locator_classes = []; import mortfast; "
        "print(mortfast.life_table('example:us-1979-81').table['ex'][0].round(2))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        == "73.88\n"
    )


def test_an_unreadable_file(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    (path := tmp_path / "dmf").touch()
    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(mortfast.DataError, match="dmf cannot be read: permission denied"):
        mortfast.count(path)


def test_a_terminal_is_told_of_compiling(dmf, tmp_path):
    import pty

    ours, theirs = pty.openpty()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    with subprocess.Popen(
        [*MORTFAST, "count", dmf], stdout=subprocess.DEVNULL, stderr=theirs, env=environment
    ) as process:
        os.close(theirs)
        shown = b""
        while b"Compiling" not in shown:
            shown += os.read(ours, 1000)  # This fails if the command ends first.
        process.kill()
    os.close(ours)
    assert shown.count(b"Compiling") == 1


def test_a_damaged_cache_is_rebuilt(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first = run("read", "example:us-1979-81", env=environment)
    files = list(tmp_path.rglob("*.nb?"))
    for file in files:
        file.write_bytes(b"")
    again = run("read", "example:us-1979-81", env=environment)
    assert files and again.returncode == 0 and again.stdout == first.stdout


def test_the_file_is_written_though_no_one_listens(dmf, tmp_path):
    with subprocess.Popen(
        [*MORTFAST, "count", dmf, "-o", tmp_path / "a.csv"], stderr=subprocess.PIPE
    ) as process:
        process.stderr.close()
    assert process.returncode == 0 and (tmp_path / "a.csv").exists()
