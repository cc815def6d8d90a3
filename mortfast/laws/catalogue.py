"""The laws: their formulas, and how the optimizer's parameters map to the printed ones.

A new law is a formula with its gradient in `kernels/laws.py`, and an entry here.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mortfast.core.errors import UsageError, choose, listing
from mortfast.kernels import laws as formulas

Point = Sequence[Any]  # The optimizer's four parameters, each a number or one for each group.

# A steeper slope is a step anyway, and its a would be too small for a float.
_LEVEL, _SLOPE, _POSITIVE = (-190.0, 190.0), (-6.0, 6.0), (0.0, np.inf)
_SIGNED = (-np.inf, np.inf)


@dataclass(frozen=True)
class Parameter:
    """One printed parameter, which the optimizer moves as the entry `slot` of its point.

    `printed(point, centre)` converts, and must accept complex numbers. `stored` converts a fixed
    value back. That needs a centre of zero if the parameter is `tied_to_centre`.
    """

    slot: int
    bounds: tuple[float, float]
    printed: Callable[[Point, Any], Any]
    stored: Callable[[Any], Any] = np.positive
    tied_to_centre: bool = False

    @property
    def is_positive(self) -> bool:
        return self.bounds[0] >= 0 or self.stored is np.log

    def allows(self, value: float) -> bool:
        if not np.isfinite(value) or (self.is_positive and value < 0):
            return False
        with np.errstate(divide="ignore"):
            return self.bounds[0] <= self.stored(value) <= self.bounds[1]


@dataclass(frozen=True)
class Law:
    """`starts(level, slope)` turns a rough log hazard at the centre, and its slope, into points
    to start from. All but the first are tried only where the data are weak."""

    name: str
    text: str
    formula: int
    parameters: Mapping[str, Parameter]
    starts: Callable[[Any, Any], list[Point]]
    fixed: Mapping[str, float] = field(default_factory=dict)
    on_log_age: bool = False

    @property
    def free(self) -> list[str]:
        return [name for name in self.parameters if name not in self.fixed]

    @property
    def is_centred(self) -> bool:
        return not any(self.parameters[name].tied_to_centre for name in self.fixed)

    def uncentred(self, point: Point, centre: Any) -> Point:
        """The same hazards, as a point about the age zero."""
        point = list(point)
        for name, value in self.fixed.items():
            if not self.parameters[name].tied_to_centre:
                point[self.parameters[name].slot] = self.parameters[name].stored(value)
        moved = {
            p.slot: p.stored(p.printed(point, centre))
            for p in self.parameters.values()
            if p.tied_to_centre
        }
        return [moved.get(slot, value) for slot, value in enumerate(point)]

    def fixing(self, fixed: Mapping[str, float], freed: Sequence[str] = ()) -> "Law":
        """This law with those of the named parameters that it has fixed, or set free."""
        values = {name: value for name, value in self.fixed.items() if name not in freed}
        values |= {name: value for name, value in fixed.items() if name in self.parameters}
        for name, value in values.items():
            if not self.parameters[name].allows(value):
                raise UsageError(
                    f"--fix {name}={value:g} is outside the range of {name} in {self.name}."
                )
        if self.formula == formulas.PERKS and values.get("d"):
            parameters = {**self.parameters, "d": _as_is(3, _POSITIVE, tied_to_centre=True)}
            return replace(
                self, fixed=values, formula=formulas.PERKS_FIXED_D, parameters=parameters
            )
        return replace(self, fixed=values)


def _as_is(slot: int, bounds: tuple[float, float], tied_to_centre: bool = False) -> Parameter:
    return Parameter(slot, bounds, lambda point, _: point[slot], tied_to_centre=tied_to_centre)


def _at_birth(point: Point, centre: Any) -> Any:
    return np.exp(point[0] - point[1] * centre)


_A = Parameter(0, _LEVEL, _at_birth, np.log, tied_to_centre=True)
_B, _C = _as_is(1, _SLOPE), _as_is(2, _POSITIVE)
_D = Parameter(3, _POSITIVE, lambda point, centre: point[3] * _at_birth(point, centre))


def _straight(level: Any, slope: Any) -> list[Point]:
    return [(level, slope, 0, 0), (level, 0.1, 0, 0), (level, -0.1, 0, 0)]


def _bent(floor: bool, plateau: bool) -> Callable[[Any, Any], list[Point]]:
    """Small samples often prefer a step, up or down, and each place for it is a local minimum."""

    def starts(level: Any, slope: Any) -> list[Point]:
        hazard = np.exp(level)
        bends = [(0.3, 0), (0.3, 8), (-0.3, -5)] + [
            (b, at) for b in (1, 2.5) for at in range(-9, 16, 3)
        ]
        bends += [(-1.5, at) for at in (-8, 0, 8)]
        c, d = 0.6 * hazard * floor, 0.5 / hazard * plateau
        return [(level, slope, 0, 0), *((level - b * at, b, c, d) for b, at in bends)]

    return starts


def _martinelle_starts(level: Any, _: Any) -> list[Point]:
    hazard = np.exp(level)
    shapes = [(0.25, 0.14), (0.01, 0.1), (1, 0.3), (4, 0.6), (0.25, 0.02)]
    mixes = [(0, 1 / np.maximum(1 - 2 * hazard, 0.2)), (0.8, 0.2), (0, 30)]
    return [
        (c * hazard, eta * hazard / (1 + eta * hazard), variance, k)
        for variance, k in shapes
        for c, eta in mixes
    ]


_LAWS = (
    Law("constant", "a", formulas.LOG_QUADRATIC, {"a": _A}, lambda level, _: [(level, 0, 0, 0)]),
    Law("gompertz", "a·exp(b·x)", formulas.LOG_QUADRATIC, {"a": _A, "b": _B}, _straight),
    Law(
        "makeham", "a·exp(b·x) + c", formulas.PERKS, {"a": _A, "b": _B, "c": _C}, _bent(True, False)
    ),
    Law(
        "kannisto",
        "a·exp(b·x)/(1 + a·exp(b·x))",
        formulas.KANNISTO,
        {"a": _A, "b": _B},
        _bent(False, False),
    ),
    Law(
        "kannisto-makeham",
        "a·exp(b·x)/(1 + a·exp(b·x)) + c",
        formulas.KANNISTO,
        {"a": _A, "b": _B, "c": _C},
        _bent(True, False),
    ),
    Law(
        "beard",
        "a·exp(b·x)/(1 + d·exp(b·x))",
        formulas.PERKS,
        {"a": _A, "b": _B, "d": _D},
        _bent(False, True),
    ),
    Law(
        "perks",
        "(c + a·exp(b·x))/(1 + d·exp(b·x))",
        formulas.PERKS,
        {"a": _A, "b": _B, "c": _C, "d": _D},
        _bent(True, True),
    ),
    Law(
        "log-quadratic",
        "a·exp(b·x + c·x²)",
        formulas.LOG_QUADRATIC,
        {
            "a": replace(
                _A, printed=lambda p, centre: np.exp(p[0] - (p[1] - p[2] * centre) * centre)
            ),
            "b": Parameter(
                1, _SIGNED, lambda p, centre: p[1] - 2 * p[2] * centre, tied_to_centre=True
            ),
            "c": _as_is(2, _SIGNED),
        },
        lambda level, slope: [
            *_straight(level, slope),
            (level, slope, -0.02, 0),
            (level, slope, 0.01, 0),
        ],
    ),
    Law(
        "weibull",
        "a·x^b",
        formulas.LOG_QUADRATIC,
        {"a": _A, "b": _as_is(1, (-540, 540))},
        _straight,
        on_log_age=True,
    ),
    Law(
        "martinelle",
        "(c + eta/(1 + eta·alpha²·(exp(k·x) − 1)/k))·exp(k·x)",
        formulas.MARTINELLE,
        {
            "c": Parameter(
                0, _POSITIVE, lambda p, centre: p[0] * np.exp(-p[3] * centre), tied_to_centre=True
            ),
            "eta": Parameter(
                1,
                (0, 1 - 1e-12),
                lambda p, centre: p[1] / (1 - p[1]) * np.exp(-p[3] * centre),
                lambda eta: eta / (1 + eta),
                tied_to_centre=True,
            ),
            "alpha": Parameter(
                2, (1e-30, 100), lambda p, _: np.sqrt(p[2]), lambda alpha: alpha**2 + 1e-30
            ),
            "k": _as_is(3, (1e-3, 1.5)),
        },
        _martinelle_starts,
        fixed={"alpha": 0.5, "k": 0.14},
    ),
)
LAWS = {law.name: law for law in _LAWS}

OVERSTATED = Law(
    "overstated",
    "Gompertz, with a share of each cohort on record as some years too old",
    formulas.OVERSTATED,
    {
        "a": _A,
        "b": _as_is(1, (0.01, 0.5)),
        "share": _as_is(2, (0, 0.5)),
        "years": _as_is(3, (1, 50)),
    },
    lambda level, slope: [(level, slope + 0.01, share, 10) for share in (1e-3, 1e-5, 0.03, 0.3)],
)


def find_law(option: str, name: str) -> Law:
    return LAWS[choose(option, "beard" if str(name).lower() == "gamma-gompertz" else name, LAWS)]


def configured(laws: Sequence[Law], fix: Mapping[str, Any], free: Sequence[str]) -> list[Law]:
    """The laws with `--fix` and `--free` applied."""
    known = dict.fromkeys(name for law in laws for name in law.parameters)
    if unknown := [name for name in (*fix, *free) if name not in known]:
        raise UsageError(f"There is no parameter {unknown[0]}. Choose from: {listing(known, 12)}.")
    try:
        values = {name: float(value) for name, value in fix.items()}
    except (TypeError, ValueError) as error:
        raise UsageError("--fix takes a number for each parameter, such as k=0.14.") from error
    return [law.fixing(values, free) for law in laws]
