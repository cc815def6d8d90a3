"""Fitted laws as a table of q, from which life tables are built as from any other."""

import numpy as np

from mortfast.core.arrays import Array
from mortfast.core.errors import DataError, plural
from mortfast.core.notes import Notes
from mortfast.core.ranges import Ranges, RangeSpec
from mortfast.fitting.fit import Fits
from mortfast.result import Result

_LAST_AGE = 110  # Unless the user names another.
_BEFORE_BIRTHDAY = 0.05  # Rows made from records start half a month before it.


def rates_of_fits(fits: Fits, ages: RangeSpec | None, notes: Notes) -> Result:
    """Each group's q by single years, with its law as `qx_source`. Each law makes a group."""
    rates = fits.predict(_ages_to_tabulate(fits, ages, notes))
    is_fitted = rates["status"] == "ok"
    if not is_fitted.any():
        raise DataError("No fit succeeded, so there is no life table. See the fit's status.")
    if not is_fitted.all():
        failed = (~is_fitted).sum() // rates["age"].nunique()
        notes.warn(f"Left out {plural(failed, 'fit')} whose status is not ok.")
    if fits._problem.effects:
        notes.say("The fit has covariates or levels. Its life table is that of the baseline.")

    by = fits.by
    if len(fits.formulas) > 1:
        by = (*by, "law")
    table = rates[[*by, "age", "qx"]].assign(width=1.0, qx_source=rates["law"])
    return Result(table=table[is_fitted], by=by)


def _ages_to_tabulate(fits: Fits, ages: RangeSpec | None, notes: Notes) -> Array:
    youngest = int(fits._problem.rows["age"].min() + _BEFORE_BIRTHDAY)
    if ages is None:
        return np.arange(youngest, max(youngest, _LAST_AGE) + 1)
    wanted = Ranges.parse("--ages", ages)
    if wanted.low < youngest:
        notes.warn(
            f"The law was fitted from age {youngest}, and may be far off at {wanted.low:g}. Fit "
            "younger ages too, or start the table later with --ages."
        )
    last = _LAST_AGE if np.isinf(wanted.high) else wanted.high
    return wanted.steps(limit=last)
