"""Who is impaired, and how badly: one person, arrays of them, or a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array
from mortfast.core.errors import DataError, UsageError, listing
from mortfast.core.notes import Notes
from mortfast.io.columns import Label
from mortfast.io.sources import is_path
from mortfast.io.vocabulary import find_column
from mortfast.table.cells import parse_numbers, settle_decimal_mark, standard_label
from mortfast.table.codes import encode
from mortfast.table.parts import read_raw_table
from mortfast.table.schedules import Schedules

SEVERITIES = ("rate", "rr", "edr")
FACTS = ("anchor_age", *SEVERITIES, "rate_up", "parity_age")


def read_lives(source: Any, given: Mapping[str, Any], notes: Notes) -> Schedules:
    """One group of one row for each life, with its facts as columns. NaN is a fact not given.

    A column of the table wins over an argument.
    """
    facts = {name: _numbers(name, value) for name, value in given.items() if value is not None}
    labels, name = pd.DataFrame(), "the lives"
    if source is not None:
        raw = read_raw_table(source, notes, FACTS)
        frame, name = raw.frame, raw.name
        headers = {fact: found for fact in FACTS if (found := find_column(frame, fact))}
        if "anchor_age" not in headers and "age" in frame:
            headers["anchor_age"] = "age"
        mark = settle_decimal_mark(raw, headers.values())
        facts |= {fact: parse_numbers(raw, header, mark) for fact, header in headers.items()}
        labels = frame.drop(columns=[*headers.values(), ""], errors="ignore").reset_index(drop=True)
        if sex := find_column(labels, "sex"):
            sexes = standard_label("sex", encode(labels[sex])).decoded()
            labels = labels.rename(columns={sex: "sex"}).assign(sex=sexes)
        if is_path(source):
            labels = labels.astype(dict.fromkeys(labels.select_dtypes("category"), object))
    if "anchor_age" not in facts:
        raise UsageError("Give --anchor-age, the age at which the condition's rate is known.")
    try:
        (size,) = np.broadcast_shapes(
            (len(labels) or 1,), *(values.shape for values in facts.values())
        )
    except ValueError as error:
        raise UsageError(
            f"The lives' {listing(facts)} differ in length. Make them equal."
        ) from error
    columns = {fact: np.broadcast_to(facts.get(fact, np.nan), size) for fact in FACTS}
    if not len(labels):
        labels = pd.DataFrame(index=range(size))
    if size == 0:
        raise DataError("There is no life to impair. Give at least one.")
    if is_portfolio(source, given) and "life" not in labels:
        labels.insert(0, "life", np.arange(1, size + 1))
    own = {
        name: Label(np.arange(size), pd.Index(values, copy=True)) for name, values in labels.items()
    }
    return Schedules(np.arange(size + 1), columns, name, own)


def is_portfolio(source: Any, given: Mapping[str, Any]) -> bool:
    return source is not None or any(np.ndim(value) for value in given.values())


def _numbers(name: str, value: float | Sequence[float]) -> Array:
    try:
        return np.ravel(np.asarray(value, float))
    except (TypeError, ValueError) as error:
        raise UsageError(
            f"--{name.replace('_', '-')} must be a number, or one for each life."
        ) from error
