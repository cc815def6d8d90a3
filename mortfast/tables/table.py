"""A tidy table in memory: labels and numbers, row by row, before any grouping."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array
from mortfast.core.errors import DataError, listing
from mortfast.core.ranges import Ranges, RangeSpec, describe_runs
from mortfast.core.results import Notes
from mortfast.tables.grouping import in_order, label_keys, rank, rank_values
from mortfast.tables.vocabulary import is_total, label_key, sex_of


@dataclass(frozen=True)
class Table:
    """The labels and the age tell every row apart. `by` names the labels to group by."""

    name: str
    labels: dict[str, pd.Categorical]
    numbers: dict[str, Array]
    by: tuple[str, ...] = ()
    headers: tuple[str, ...] = ()  # As the user wrote them, for messages.

    def __len__(self) -> int:
        return len(next(iter([*self.numbers.values(), *self.labels.values()]), ()))

    def __contains__(self, name: str) -> bool:
        return name in self.numbers or name in self.labels

    def require(self, purpose: str, *names: str) -> None:
        for name in names:
            if name not in self:
                raise DataError(
                    f"{self.name} has no column {name}, which {purpose} needs. It has: "
                    f"{listing(self.headers, 20)}. Name yours with --column {name}=NAME."
                )

    def keep(self, rows: Array) -> "Table":
        if rows.dtype == bool:
            if rows.all():
                return self
            rows = np.flatnonzero(rows)
        labels = {name: label[rows] for name, label in self.labels.items()}
        return replace(self, labels=labels, numbers={n: v[rows] for n, v in self.numbers.items()})

    def with_numbers(self, **numbers: Array) -> "Table":
        return replace(self, numbers=self.numbers | numbers)

    def to_frame(self) -> pd.DataFrame:
        labels = {name: label.categories.take(label.codes) for name, label in self.labels.items()}
        return pd.DataFrame(labels | self.numbers)

    def describe(self, row: int) -> str:
        parts = [f"{name} {label[row]}" for name, label in self.labels.items()]
        ages = [f"age {self.numbers['age'][row]:g}"] if "age" in self.numbers else []
        return ", ".join([self.name, *parts, *ages])

    def keys(self, labels: Iterable[str], with_age: bool = False) -> tuple[Array, int]:
        columns = [self.labels[name] for name in labels]
        ages = [rank_values(self.numbers["age"])] if with_age and "age" in self.numbers else []
        return label_keys(columns + ages, len(self))

    def groups(self, labels: Iterable[str], with_age: bool = False) -> tuple[Array, int]:
        return rank(*self.keys(labels, with_age))

    def distinct_rows(self) -> int:
        if in_order(self.keys(self.labels)[0], self.numbers.get("age")):
            return len(self)
        return self.groups(self.labels, with_age=True)[1]

    def years(self, label: str = "year") -> Array:
        """A year or cohort label as numbers."""
        self.require("this", label)
        values = pd.to_numeric(self.labels[label].categories, errors="coerce").to_numpy(float)
        return values[self.labels[label].codes]

    def select(self, label: str, spec: RangeSpec | None) -> "Table":
        """Keep the given years or cohorts. Each year must be there, and at least one cohort."""
        if spec is None:
            return self
        self.require(f"--{label}s", label)
        column, wanted = self.labels[label], Ranges.parse(f"--{label}s", spec)
        # A label may be a period, such as 2011-2015.
        ends = column.categories.astype(str).str.extract(r"^(\d+)(?:-(\d+))?$").astype(float)
        first, last = ends[0].to_numpy(), ends[1].fillna(ends[0]).to_numpy()
        chosen = wanted.contains(first) & wanted.contains(last)
        spans = np.column_stack([first, last])[np.bincount(column.codes, minlength=len(first)) > 0]
        present = Ranges(tuple(map(tuple, spans[~np.isnan(spans[:, 0])])) or ((0, -1),))
        asked = wanted.steps(limit=present.high if wanted.high == np.inf else 10_000)
        absent = asked[~present.contains(asked)]
        rows = chosen[column.codes]
        if not rows.any() or (label == "year" and len(absent)):
            raise DataError(
                f"{self.name} has no {label} {describe_runs(absent) or wanted}. It has "
                f"{describe_runs(present.steps()) or 'none'}: choose among those with --{label}s."
            )
        return self.keep(rows)

    def having(self, label: str, value: object) -> "Table":
        """The rows in which a label has the given value."""
        if label not in self.labels:
            raise DataError(
                f"{self.name} has no label {label}. It has: {listing(self.headers, 20)}."
            )
        column = self.labels[label]
        wanted = label_key(sex_of(value) or value if label == "sex" else value)
        rows = np.array([label_key(text) == wanted for text in column.categories])[column.codes]
        if not rows.any():
            raise DataError(
                f"{self.name} has no {label} {value}. It has: {listing(column.unique(), 12)}."
            )
        return self.keep(rows)

    def without_totals(self, summed: Sequence[str], notes: Notes) -> "Table":
        """Leave out each `total` row that stands beside its parts in a label to be summed over."""
        table = self
        for name in summed:
            label = table.labels[name]
            if label.categories.dtype.kind in "iuf":
                continue
            marked = np.array([is_total(text) for text in label.categories], bool)
            if marked.any():
                totals = marked[label.codes]
                others, count = table.groups([other for other in table.labels if other != name])
                dropped = totals & (np.bincount(others[~totals], minlength=count) > 0)[others]
                if dropped.any():
                    notes.say(
                        f"Rows for the total of {name} were left out of the sum of its parts."
                    )
                    table = table.keep(~dropped)
        return table


def nominal_ages(numbers: dict[str, Array]) -> Array:
    """The ages by which rows are selected: whole years, for rows made from records."""
    if "age_months" in numbers:
        return numbers["age_months"] // 12
    age = numbers["age"]
    if age.size == 0 or abs(age[-1] % 1 - 23 / 24) > 1e-4:
        return age
    return np.where(abs(age % 1 - 23 / 24) < 1e-4, np.ceil(age), age)
