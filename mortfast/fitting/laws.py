"""`laws`: the list of every law."""

import pandas as pd

from mortfast.arrays.laws.catalogue import LAWS
from mortfast.core.arguments import public
from mortfast.result import Result


@public
def laws() -> Result:
    """List every law, with its formula, parameters and source.

    `gives` says whether the formula is the hazard, q, the odds q/(1 − q), or survival from birth.
    `gm(2,3)` stands for any `gm(r,s)`.

    Example:
        >>> mortfast.laws().table.set_index("law")["formula"]["makeham"]
        'a*exp(b*x) + c'

        $ mortfast laws
    """
    rows = [
        (law.name, law.gives, law.formula, ", ".join(law.bounds), law.ages, law.source)
        for law in LAWS.values()
    ]
    return Result(
        table=pd.DataFrame(
            rows, columns=["law", "gives", "formula", "parameters", "ages", "source"]
        )
    )
