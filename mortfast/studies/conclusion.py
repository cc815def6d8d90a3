"""A study's answer in plain words, and the cautions that go with it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mortfast.core.errors import plural
from mortfast.core.intervals import Z
from mortfast.core.ranges import describe_runs
from mortfast.studies.evidence import Evidence

CAUTIONS = (
    "A bend can come from overstated ages, or from a mix of frail and robust people, as well as "
    "from ageing that slows. These data cannot tell them apart.",
    "Finding no bend does not prove that there is none: few people reach the ages at which it "
    "would show.",
    "All deaths within the window are taken to be recorded. Coverage that changes over the years, "
    "and migration, distort the hazards.",
)


@dataclass(frozen=True)
class Conclusion:
    """`decelerates` is None when no cohort could be tested."""

    decelerates: bool | None
    headline: str
    details: tuple[str, ...] = ()

    def __str__(self) -> str:
        return " ".join((self.headline, *self.details))


def conclude(tests: pd.DataFrame, evidence: Evidence) -> Conclusion:
    """Judge by the cohorts' curvatures together. Each has its own level and slope, so that
    differences between cohorts cannot pass for a bend."""
    tested, level = tests[tests["status"] == "ok"], evidence.settings.level
    curvature, error = evidence.curvature() if len(tested) else (np.nan, np.nan)
    if np.isnan(curvature):
        return Conclusion(
            None, "These records are too few, or too briefly seen, to test for deceleration."
        )
    p = ndtr(curvature / error)
    slope = np.average(tested["b"], weights=tested["b_se"] ** -2)
    chance = "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"
    # Over ten years the slope changes by 20c.
    change, margin = 2000 * curvature / slope, 2000 * Z * error / abs(slope)
    rejected, firm = tested[tested["decelerates"]], tested[tested["beard_holm"] < level]
    details = [
        f"The study tests {plural(len(tested), 'cohort')} with {tested['deaths'].sum():,.0f} "
        f"deaths, from age {tested['first_age'].min() + 1 / 24:.4g} (month "
        f"{12 * tested['first_age'].min() + 0.5:.0f}). The hazard rises by about "
        f"{np.expm1(slope):.1%} a year.",
        f"With all cohorts taken together, that pace changes by {change:+z.0f}% of itself over "
        f"ten years of age (95% interval {change - margin:+z.0f}% to {change + margin:+z.0f}%; "
        f"one-sided {chance}). Under Gompertz's law it would not change.",
        f"Taken one by one, Gompertz is rejected in {len(rejected)} of them, where chance alone "
        f"would give about {level * len(tested):.1f}. Allowing for the number of tests, "
        + (
            f"the rejection stands for cohort {describe_runs(firm['cohort'])}."
            if len(firm)
            else "no rejection stands."
        ),
    ]
    if p < level:
        if (limits := rejected["gompertz_to_age"].dropna()).size:
            details.append(
                f"In the cohorts that reject it, Gompertz holds to about age {limits.median():.0f}."
            )
        strength = (
            "Mortality decelerates"
            if p < level / 10
            else "There is some evidence that mortality decelerates"
        )
        return Conclusion(True, f"{strength} in these records.", tuple(details))
    extent = "overall, though single cohorts do" if len(firm) else "at the ages studied"
    return Conclusion(False, f"These records show no clear deceleration {extent}.", tuple(details))
