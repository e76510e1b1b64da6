"""What a sizing model is made of. A rule's formula is both what is shown and what is evaluated, in exact fractions."""

import enum
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from types import CodeType
from typing import Any

from console.sizing import queueing
from console.support import numbers
from probes.errors import InputError

Values = dict[str, Any]  # None is an input left out, or a result that is unstable
HAVE = "have_"
_PERIODS = {"a second": 1, "a minute": 60, "a month": 30 * 86400}
_FUNCTIONS = {"ceil": math.ceil, "floor": math.floor, "max": max, "min": min, **queueing.FUNCTIONS}


class Basis(enum.StrEnum):
    """What an input's value rests on."""

    GIVEN = "given"
    MEASURED = "measured"
    ESTIMATED = "estimated"  # worked out from something else that was measured
    PUBLISHED = "published"
    ASSUMED = "assumed"  # a default of ours


@dataclass(frozen=True)
class Input:
    name: str
    default: str | None
    about: str
    unit: str = "count"  # count (whole), number, share, bytes or seconds
    basis: Basis = Basis.PUBLISHED
    zero: bool = False  # whether zero makes sense
    most: int = 10**15
    between: tuple[Fraction, Fraction] | None = None  # narrower bounds, which `about` states

    @property
    def kind(self) -> str:
        return self.unit if self.unit in ("bytes", "seconds") else "count"

    def parse_typed(self, typed: str) -> Fraction:
        """Read it as `parse` does, and refuse what a person has probably not meant."""
        if typed.strip().startswith("+"):
            cause = f"{self.name}: {typed} could be a change or the whole figure"
            raise InputError(cause, "Give the whole figure. To change the load, use --scale +50%.")
        figure, period_s = numbers.split_period(typed)
        if period_s:
            return self._per(figure, period_s, typed)
        if self.unit in ("count", "bytes"):
            numbers.refuse_a_point_for_thousands(typed, name=self.name)
        number = self.parse(typed)
        if self.default:
            usual = numbers.parse(self.default, self.kind)
            numbers.refuse_a_missing_unit(typed, self.kind, usual, name=self.name)
        return number

    def _per(self, figure: str, period_s: Fraction, typed: str) -> Fraction:
        """Read a rate, such as 500/s or 10%/month, in this input's own period."""
        own_s = next((seconds for words, seconds in _PERIODS.items() if words in self.about), None)
        if own_s is None:
            raise InputError(f"{self.name}: {typed} is a rate, and this is not one", f"Give the {self.about}.")
        number = numbers.parse(figure, name=self.name)
        if own_s == period_s:
            return self.parse(figure)
        compounded = (1 + float(number)) ** min(float(own_s / period_s), 31) - 1
        return self.parse(f"{compounded if self.name == 'growth' else float(number * own_s / period_s):.9g}")

    def parse(self, value: object) -> Fraction:
        number = numbers.parse(value, self.kind, name=self.name)
        if self.unit == "share" and number > 1:
            raise InputError(f"{self.name}: {value} is more than 100%", "Write a share like 2% or 0.02.")
        if self.unit == "count" and number.denominator != 1:
            raise InputError(f"{self.name}: {value} is not a whole number", "Write it like 1500, 250k or 1.5M.")
        if not (number or self.zero):
            raise InputError(f"{self.name}: it cannot be zero", "Give a positive value.")
        if self.between and not self.between[0] <= number <= self.between[1]:
            raise InputError(f"{self.name}: {value} is out of range", f"Give the {self.about}.")
        if number > self.most or 0 < number < Fraction(1, 10**9):
            advice = f"Give at most {self.most:,}, and no less than 1e-9."
            raise InputError(f"{self.name}: {value} is out of range", advice)
        return number


@dataclass(frozen=True)
class Rule:
    key: str
    formula: str
    label: str
    unit: str = "count"
    need: bool = True  # False for a step on the way, or a side figure
    billed: bool | None = None  # whether the bill shows it, where that differs from the published `needs`

    @property
    def is_billed(self) -> bool:
        return self.need if self.billed is None else self.billed

    @cached_property
    def code(self) -> CodeType:
        return compile(self.formula, self.key, "eval")  # formulas are written in this package, never by a user

    def evaluate(self, values: Values) -> Any:
        if any(values.get(name, 0) is None for name in self.code.co_names):
            return None
        result = eval(self.code, _FUNCTIONS, values)
        return Fraction(result) if isinstance(result, int) else result


@dataclass(frozen=True)
class Resource:
    """Something to buy more of: `need` is its rule, and the input have_`owned` says how many there are."""

    label: str
    need: str
    owned: str


@dataclass(frozen=True)
class Model:
    name: str
    about: str
    scale: str  # the input that growth multiplies
    chart: str  # the need to draw against it
    inputs: tuple[Input, ...]
    rules: tuple[Rule, ...]
    advice: Callable[[Values], str]  # the recommendation, where no tenants need placing
    resources: tuple[Resource, ...] = ()
    ceilings: tuple[Rule, ...] = ()  # each gives the share used of something fixed
    measured: tuple[str, int] | None = None  # an input, and how far it has ever been run
    remarks: Callable[[Values], list[str]] = lambda _: []

    @cached_property
    def fields(self) -> dict[str, Input]:
        owned = dict.fromkeys(resource.owned for resource in self.resources)
        have = [Input(f"{HAVE}{name}", None, f"{name.replace('_', ' ')} you have") for name in owned]
        growth = Input("growth", None, "growth a month", "share", zero=True)
        return {field.name: field for field in (*self.inputs, growth, *have)}

    @cached_property
    def _uses(self) -> dict[str, frozenset[str]]:
        uses: dict[str, frozenset[str]] = {}
        for rule in (*self.rules, *self.ceilings):
            names = frozenset(rule.code.co_names) - _FUNCTIONS.keys()
            uses[rule.key] = names.union(*(uses.get(name, ()) for name in names))
        return uses

    def uses(self, key: str) -> frozenset[str]:
        """Return every input and rule that a rule rests on."""
        return self._uses[key]

    def evaluate(self, inputs: Mapping[str, Any], only: str | None = None) -> Values:
        values = dict(inputs)
        for rule in self.rules:
            if only is None or rule.key == only or rule.key in self.uses(only):
                values[rule.key] = rule.evaluate(values)
        return values
