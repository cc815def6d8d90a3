"""The same works under pytest-benchmark. MORTFAST_BENCHMARK_SIZE is tiny, quick or full."""

import os

import pytest

from benchmarks import array_works, follow_up_works, record_works, table_works  # noqa: F401  Importing them fills WORKS.
from benchmarks.measuring import THREADS
from benchmarks.work import SIZES, WORKS, Setting


@pytest.fixture(scope="module", params=WORKS)
def work(request, tmp_path_factory):
    scale = SIZES[os.environ.get("MORTFAST_BENCHMARK_SIZE", "quick")]
    return request.param, WORKS[request.param](Setting(scale, tmp_path_factory.getbasetemp()))


@pytest.mark.parametrize("runner", ["ours", "first peer", "second peer", "floor"])
def test_speed(benchmark, work, runner):
    benchmark.group, work = work
    peers = dict(zip(("first peer", "second peer"), work.peers.items(), strict=False))
    if runner == "ours":
        assert benchmark.pedantic(work.ours, (THREADS,), rounds=5, warmup_rounds=1) is not None
    elif runner in peers:
        benchmark.name, peer = peers[runner]
        assert work.agree(work.ours(THREADS), benchmark.pedantic(peer, rounds=3))
    elif runner == "floor" and work.floor:
        benchmark.pedantic(work.floor, rounds=5, warmup_rounds=1)
    else:
        pytest.skip("this work has no such runner")
