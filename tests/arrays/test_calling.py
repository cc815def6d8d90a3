"""What all the array functions promise: any array goes in, and bad input is named."""

import dataclasses
import doctest
import inspect
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

from mortfast import DataError, UsageError, arrays

FUNCTIONS = [name for name in arrays.__all__ if name.islower()]

# Each number is the same in float32, and most are whole.
AGE = np.arange(80.0, 96.0)
DEATHS = np.rint(np.outer([1, 2, 3], 20 * np.exp(0.1 * (AGE - 80))))
EXPOSURE = np.full(DEATHS.shape, 1024.0)
RATES = DEATHS / EXPOSURE
ENTRY = np.array([60.0, 61, 62, 60])
EXIT = np.array([65.0, 63, 70, 61])
DIED = np.array([1.0, 0, 1, 1])
CALLS = {
    "cohort_hazards": {"deaths": DEATHS},
    "nelson_aalen": {"exit": EXIT, "died": DIED, "entry": ENTRY},
    "person_years": {"entry": ENTRY, "exit": EXIT, "died": DIED},
    "fit_law": {"age": AGE, "deaths": DEATHS, "exposure": EXPOSURE},
    "life_table": {"age": AGE, "mx": RATES},
    "graduate": {"values": RATES, "weights": EXPOSURE, "smoothing": 100},
    "lee_carter": {"deaths": DEATHS, "exposure": EXPOSURE},
    "topals": {"age": AGE, "deaths": DEATHS, "exposure": EXPOSURE, "standard": RATES[0]},
    "blend": {"age": AGE, "first": RATES, "second": RATES[1]},
    "impair": {"age": AGE, "mx": RATES, "anchor_age": np.full(3, 82.0), "rr": np.full(3, 2.0)},
}
ARGUMENTS = [(name, key) for name, call in CALLS.items() for key in call if key != "smoothing"]


def called(name, **changes):
    return getattr(arrays, name)(**CALLS[name] | changes)


def numbers_in(result):
    if dataclasses.is_dataclass(result):
        result = {name: value for name, value in vars(result).items() if name[0] != "_"}
    if isinstance(result, dict):
        result = tuple(result.values())
    if isinstance(result, tuple):
        return np.concatenate([numbers_in(part) for part in result])
    values = np.ravel(result)
    return values.astype(float) if values.dtype.kind in "biuf" else np.zeros(0)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def strided(values):
    return np.repeat(values, 2, axis=-1)[..., ::2]


def as_integers(values):
    return values.astype(np.int16) if (values % 1 == 0).all() else values


def as_float32(values):
    return values.astype(np.float32)


def big_endian(values):
    return values.astype(">f8")


@pytest.mark.parametrize(
    "form",
    [read_only, strided, as_integers, as_float32, big_endian, np.asfortranarray, np.ndarray.tolist],
)
@pytest.mark.parametrize("name", CALLS)
def test_any_kind_of_array_gives_the_same_and_is_left_as_it_was(name, form):
    def formed():
        return {key: form(CALLS[name][key].copy()) for each, key in ARGUMENTS if each == name}

    given = formed()
    np.testing.assert_array_equal(numbers_in(called(name, **given)), numbers_in(called(name)))
    np.testing.assert_equal(given, formed())


@pytest.mark.parametrize(("name", "key"), [pair for pair in ARGUMENTS if pair[1] != "values"])
def test_a_negative_number_is_named(name, key):
    values = CALLS[name][key].copy()
    middle = values.shape[-1] // 2
    values.flat[middle] = -3
    with pytest.raises(DataError, match=rf"{key}\[(0, )?{middle}\] is -3"):
        called(name, **{key: values})


@pytest.mark.parametrize(("name", "key"), ARGUMENTS)
def test_nan_is_refused_or_fails_its_group(name, key):
    values = CALLS[name][key].copy()
    values[..., values.shape[-1] // 2] = np.nan
    if name in ("life_table", "blend") and key != "age":
        assert not called(name, **{key: values}).ok.any()
    else:
        with pytest.raises(DataError, match=rf"{key}\[.*\] is nan"):
            called(name, **{key: values})


@pytest.mark.parametrize(("name", "key"), [p for p in ARGUMENTS if p[0] != "cohort_hazards"])
def test_a_wrong_shape_is_named(name, key):
    with pytest.raises(UsageError, match="shape"):
        called(name, **{key: CALLS[name][key][..., :-1]})


@pytest.mark.parametrize("name", [name for name, key in ARGUMENTS if key == "age"])
def test_unsorted_ages_are_refused(name):
    with pytest.raises(DataError, match="ages must rise"):
        called(name, age=AGE[::-1])


@pytest.mark.parametrize("name", [name for name in CALLS if name != "lee_carter"])
def test_no_groups_or_no_people_give_empty_arrays(name):
    size = 4 if "exit" in CALLS[name] else 3
    given = {key: CALLS[name][key] for each, key in ARGUMENTS if each == name}
    none = {key: values[:0] for key, values in given.items() if len(values) == size}
    assert numbers_in(called(name, **none)).size == 0


@pytest.mark.parametrize(
    ("name", "key"), [("fit_law", "deaths"), ("life_table", "mx"), ("cohort_hazards", "deaths")]
)
def test_a_column_is_not_stretched_along_the_ages(name, key):
    with pytest.raises(UsageError, match="ravel"):
        called(name, **{key: CALLS[name][key][:, :1]})


def test_dates_must_be_dates():
    with pytest.raises(UsageError, match="datetime64"):
        arrays.count_deaths([1900], [1990])
    assert arrays.count_deaths(np.array([], "M8[D]"), np.array([], "M8[D]")).deaths.size == 0


def test_groups_may_have_several_axes():
    deaths = np.stack([DEATHS, 2 * DEATHS])
    fits = arrays.fit_law(AGE, deaths, 1024)
    assert fits.hazard([90, 100]).shape == (2, 3, 2)
    np.testing.assert_allclose(fits.parameters["a"][1], 2 * fits.parameters["a"][0], rtol=1e-6)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_manual_is_whole_and_its_example_runs(name):
    function = getattr(arrays, name)
    manual = inspect.getdoc(function)
    for heading in ("Args:", "Returns:", "Raises:", "References:", "Example:"):
        assert heading in manual
    for argument in inspect.signature(function).parameters:
        assert f"\n    {argument}: " in manual
    test = doctest.DocTestParser().get_doctest(manual, {"arrays": arrays, "np": np}, name, None, 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted and not outcome.failed


def test_pandas_is_not_imported():
    script = (
        "import sys; from mortfast import arrays; "
        "[getattr(arrays, name) for name in arrays.__all__]; "
        "arrays.fit_law([80, 81, 82], [5, 6, 7], 100); arrays.life_table([80], [0.1]); "
        "print('pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_the_blocks_of_a_dask_array_on_a_local_cluster():
    deaths = np.random.default_rng(0).poisson(DEATHS[1], (40, len(AGE)))
    age = AGE

    def summaries(block):
        fits = arrays.fit_law(age, block, 1024, "kannisto", threads=1)
        tables = arrays.life_table(age, arrays.graduate(block / 1024, 1, 10))
        hazards = arrays.cohort_hazards(block)
        return np.column_stack([fits.parameters["b"], tables.ex[:, 0], hazards.hazard[:, 0]])

    settings = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=2, **settings) as cluster, Client(cluster):
        blocks = da.from_array(deaths, chunks=(7, -1))
        found = blocks.map_blocks(summaries, chunks=(blocks.chunks[0], 3), dtype=float).compute()
        whole_fit = cluster.get_client().submit(arrays.fit_law, age, deaths, 1024).result()
    np.testing.assert_allclose(found, summaries(deaths), rtol=1e-9)
    np.testing.assert_allclose(whole_fit.hazard(90), arrays.fit_law(age, deaths, 1024).hazard(90))
