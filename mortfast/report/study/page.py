"""One self-contained HTML page, with its tables beside it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from mortfast.core.arguments import PathLike
from mortfast.figures.study import as_data_uri
from mortfast.figures.style import styled
from mortfast.io.output import replacing, together
from mortfast.io.write import write_table
from mortfast.records.audit import Audit
from mortfast.report.study.conclusion import CAUTIONS, Conclusion
from mortfast.report.study.sections import Section

_MOST_ROWS = 120


@dataclass(frozen=True)
class Report:
    """A section that was left out is the reason why."""

    inputs: str
    conclusion: Conclusion
    sections: Mapping[str, Section | str]
    remarks: tuple[str, ...]
    warnings: tuple[str, ...]
    command: str
    versions: str

    def write(
        self, path: PathLike, tables: Mapping[str, pd.DataFrame], audit: Audit | None
    ) -> None:
        target = Path(path)
        files = {
            target.with_name(f"{target.stem}_{name}.csv"): table for name, table in tables.items()
        }
        audit_file = target.with_name(f"{target.stem}_audit.json")
        page = self._page([file.name for file in files] + [audit_file.name] * (audit is not None))
        with together():
            for file, table in files.items():
                write_table(table, file)
            if audit is not None:
                audit.save(audit_file)
            with replacing(target) as output:
                output.write(page.encode(errors="replace"))

    def _page(self, files: list[str]) -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("mortfast.report"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters |= {"cell": _cell, "image": lambda draw: as_data_uri(draw())}
        with styled():
            return environment.get_template("report.html").render(
                report=self, cautions=CAUTIONS, files=files, most_rows=_MOST_ROWS
            )


def _cell(value: Any, column: str) -> str:
    if column == "Cohort" or isinstance(value, str):
        return str(value)
    if math.isnan(value):
        return "–"
    if column.endswith(" p"):
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    if column.endswith(("LR", "Beard's")):
        return f"{value:.1f}"
    if value == round(value) or abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{value:.{min(max(2 - math.floor(math.log10(abs(value))), 0), 6)}f}"
