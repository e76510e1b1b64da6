"""A what-if question: a model and the inputs that differ from its defaults, as they were typed."""

import calendar
import contextlib
import datetime
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path

from console.settings import config
from console.settings.calibration import Calibration
from console.settings.readers import Reader
from console.sizing.model import HAVE, Basis, Input, Model
from console.sizing.models import MODELS
from console.support import files, numbers
from console.support.command import Command
from console.support.numbers import DAYS_A_MONTH
from probes.errors import InputError

FORMAT = 1
_RANGE = re.compile(r"\s*(?:\.\.|\bto\b|–|(?<=[\d%a-df-z])-)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Scenario:
    model: str = "residents"
    inputs: Mapping[str, str] = field(default_factory=dict)
    name: str = ""
    calibration: str | None = None
    seed: int = 0
    lose: str | None = None  # a shard, by name or number
    until: datetime.date | None = None  # to ask whether the fleet lasts that long
    scale: str | None = None  # a factor for the load. With a date and no growth, it is reached on that date

    @property
    def times(self) -> Fraction:
        return numbers.factor(self.scale, name="--scale") if self.scale else Fraction(1)

    @property
    def scales_by_the_date(self) -> bool:
        return bool(self.scale and self.months_ahead and "growth" not in self.inputs)

    @property
    def months_ahead(self) -> float:
        return (self.until - datetime.date.today()).days / DAYS_A_MONTH if self.until else 0

    def command(self) -> Command:
        words: list[object] = ["size"]
        if self.model != "residents":
            words += ["--model", self.model]
        for name, value in self.inputs.items():
            words += ["--set", f"{name}={value}"]
        if self.calibration:
            words += ["--calibration", self.calibration]
        if self.seed:
            words += ["--seed", self.seed]
        if self.scale:
            words += [f"--scale={self.scale}"]
        if self.until:
            words += ["--until", self.until]
        return Command(*words)


@dataclass(frozen=True)
class Setting:
    """An input's value and what it rests on. A range stands for its middle, and is sampled evenly."""

    low: Fraction
    high: Fraction
    basis: Basis
    whole: bool = False

    @classmethod
    def of(cls, count: int, basis: Basis) -> "Setting":
        return cls(Fraction(count), Fraction(count), basis, whole=True)

    @property
    def is_range(self) -> bool:
        return self.low != self.high

    @property
    def value(self) -> Fraction:
        return self.at(Fraction(1, 2))

    def times(self, factor: Fraction | int) -> "Setting":
        low, high = (Fraction(math.ceil(end * factor)) if self.whole else end * factor for end in (self.low, self.high))
        return replace(self, low=low, high=high)

    def at(self, share: Fraction) -> Fraction:
        value = self.low + (self.high - self.low) * share
        return Fraction(round(value)) if self.whole else value


def _ends(typed: str) -> list[str]:
    ends = _RANGE.split(typed.strip())
    return ends if len(ends) == 2 and all(ends) else [typed, typed]


def doubts(model: Model, scenario: Scenario) -> Iterator[str]:
    """Yield readings that are probably right, and worth a look."""
    for name, typed in scenario.inputs.items():
        for end in dict.fromkeys(_ends(typed)):
            if model.fields[name].unit == "number" and numbers.point_could_mark_thousands(end):
                yield f"{name} {end} was read as {float(end):g}. For thousands, write {end.replace('.', '')}."


def setting(field: Input, typed: str, basis: Basis) -> Setting:
    ends = _ends(typed)
    high = field.parse_typed(ends[1])
    low = _low_end(field, ends[0], ends[1], typed)
    if low > high:
        raise InputError(f"{field.name}: the range {typed} runs backwards", "Write the low end first.")
    return Setting(low, high, basis, whole=field.unit == "count")


def _low_end(field: Input, low: str, high: str, typed: str) -> Fraction:
    """In 1..3% the low end borrows the unit, and in 500..2k it does not: whichever keeps the range in order."""
    unit = _unit(high)
    readings = set()
    if unit and not _unit(low):
        for reading in (low, low + unit):
            with contextlib.suppress(InputError):
                if field.parse_typed(reading) <= field.parse_typed(high):
                    readings.add(field.parse(reading))
    if len(readings) > 1:
        advice = f"Give both ends a unit, like {low}{unit}..{high}, or neither."
        raise InputError(f"{field.name}: '{typed}' is ambiguous", advice)
    return readings.pop() if readings else field.parse_typed(low)


def _unit(typed: str) -> str:
    return re.sub(r"^[^a-zA-Z%]*", "", typed)


def _unknown(name: str, model: Model) -> str:
    others = [other.name for other in MODELS.values() if name in other.fields]
    if others:
        return f"'{name.removeprefix(HAVE)}' is not in the {model.name} model: add --model {' or '.join(others)}"
    if name.startswith(HAVE):
        owned = [field.removeprefix(HAVE) for field in model.fields if field.startswith(HAVE)]
        return files.unknown(name.removeprefix(HAVE), owned, "resource")
    return files.unknown(name, model.fields, "input")


def settings(
    model: Model, scenario: Scenario, calibration: Calibration | None = None, seen: Mapping[str, Setting] | None = None
) -> dict[str, Setting]:
    """Take each input as given, or else as `seen` on the live fleet, or else as calibrated, or else by default.

    All faults are raised together.
    """
    faults = [_unknown(name, model) for name in scenario.inputs if name not in model.fields]
    found = {}
    for name, spec in model.fields.items():
        figure = calibration.figures.get(name) if calibration else None
        try:
            if name == "shards" and scenario.inputs.get(name, "").strip().startswith(("+", "-")):
                continue  # until the count that the operator has is known
            if name == "tenants" and name in scenario.inputs and seen and name in seen:
                found[name] = Setting.of(tenants_from(scenario.inputs[name], int(seen[name].value)), Basis.GIVEN)
            elif name in scenario.inputs:
                found[name] = setting(spec, scenario.inputs[name], Basis.GIVEN)
            elif seen and name in seen:
                found[name] = seen[name]
            elif figure:
                measured = spec.parse(f"{figure.value:.6g}")
                found[name] = Setting(measured, measured, Basis.MEASURED)
            elif spec.default:
                default = spec.parse(spec.default)
                found[name] = Setting(default, default, spec.basis, whole=spec.unit == "count")
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    if "shards" in scenario.inputs and "shards" not in found:
        found["shards"] = _changed_by(scenario.inputs["shards"].strip(), found.get(f"{HAVE}engine_shards"))
    return found


def _changed_by(typed: str, have: Setting | None) -> Setting:
    if have is None:
        cause = f"shards: {typed} is a change, and the count that you have is not known"
        raise InputError(cause, "Add --live, or --have engine_shards=COUNT.")
    by = numbers.whole(typed[1:], name="shards", most=100_000)
    count = int(have.value) + (by if typed.startswith("+") else -by)
    if count < 1:
        raise InputError(f"shards: {typed} would leave none of your {int(have.value):,}", "Remove fewer.")
    return Setting.of(count, Basis.GIVEN)


def tenants_from(typed: str, today: int) -> int:
    """Return how many tenants a live fleet is to have in all, from a count, or a change such as +10 or +50%."""
    words = typed.strip()
    if words.endswith("%") and not words.startswith(("+", "-")):
        raise InputError(f"tenants: {words} could be a change or a part", f"For that many more, write +{words}.")
    if words.startswith("-") or words.endswith(("%", "x", "×")):
        count = math.ceil(today * numbers.factor(words, name="tenants")) if words[0] != "-" else 0
    else:
        count = int(replace(MODELS["residents"].fields["tenants"], zero=True).parse_typed(words.removeprefix("+")))
        count += today if words.startswith("+") else 0
    if count < today:
        raise InputError(
            f"tenants: {words} is fewer than the {today:,} that the fleet has, and which would leave is not known",
            "Give the count in all, or how many more, such as +10 or +50%.",
        )
    if not today:
        raise InputError("tenants: the fleet has none yet, so their size is not known", "Size a planned fleet.")
    return count


def date_from(typed: str, today: datetime.date) -> datetime.date:
    """Read a date, a length of time, or a month, which stands for its last day."""
    words = typed.strip().lower()
    named = re.fullmatch(r"([a-z]{3,})\.?,?\s*(\d{4})?", words)
    months = [number for number in range(1, 13) if named and calendar.month_name[number].lower().startswith(named[1])]
    try:
        if named and months:
            date = _end_of(int(named[2] or today.year + (months[0] < today.month)), months[0])
        elif re.fullmatch(r"\d{4}-\d\d?", words):
            date = _end_of(*map(int, words.split("-")))
        elif words[-1:].isalpha() and not words.endswith("m"):
            date = today + datetime.timedelta(seconds=float(numbers.parse(words, "seconds")))
        else:
            date = datetime.date.fromisoformat(words)
    except (ValueError, OverflowError, InputError):
        raise InputError(f"--until: '{typed}' is not a date", "Write it like June, 2027-06-15 or 6mo.") from None
    if not today <= date <= today + datetime.timedelta(days=3660):
        raise InputError(f"--until: {date} is not within the next ten years", "Give a date in that time.")
    return date


def _end_of(year: int, month: int) -> datetime.date:
    return datetime.date(year, month, calendar.monthrange(year, month)[1])


def _typed(value: object) -> str:
    if isinstance(value, list) and len(value) == 2:
        return "..".join(map(str, value))
    return str(value)


def _table(prefix: str) -> Reader:
    def read(table: object) -> dict[str, str]:
        if not isinstance(table, dict):
            raise InputError("expected a table")
        return {prefix + name: _typed(value) for name, value in table.items()}

    return read


def model_name(name: object) -> str:
    word = str(name).strip().lower()
    if word not in MODELS:
        raise InputError(files.unknown(word, MODELS, "model"))
    return word


def load(path: Path) -> Scenario:
    """Inputs go under [inputs] or at the top, and what you have under [have]."""
    loose = {name: _typed for model in MODELS.values() for name in model.fields}
    readers: dict[str, Reader] = {
        "model": model_name,
        "name": str,
        "calibration": str,
        "seed": numbers.whole,
    }
    values = config.read_file(path, {**loose, **readers, "inputs": _table(""), "have": _table(HAVE)}, FORMAT)
    inputs = {name: values.pop(name) for name in list(values) if name in loose}
    inputs |= values.pop("inputs", {}) | values.pop("have", {})
    scenario = Scenario(**{"name": path.stem, **values, "inputs": inputs})
    try:
        settings(MODELS[scenario.model], scenario)
    except InputError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).split("\n"))) from None
    return scenario
