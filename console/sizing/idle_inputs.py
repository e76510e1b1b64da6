"""Refusing an input that would change nothing, so that nobody takes the answer for one that allows for it."""

from collections.abc import Iterator, Mapping

from console.settings.calibration import Calibration
from console.sizing.model import HAVE, Model
from console.sizing.models import residents
from console.sizing.scenario import Scenario, Setting
from probes.errors import InputError

# What the verdict on a live fleet goes by. Any other input is for the bill, which is then shown too.
OF_THE_VERDICT = frozenset(
    ("residents", "tenants", "shards", "growth", "headroom", "confidence", "host_memory", "writes_per_shard")
)
_MEASURED = ("tenant_spread", f"{HAVE}engine_shards", "residents_per_engine_shard")


def refuse(
    model: Model, asked: Scenario, chosen: Mapping[str, Setting], calibration: Calibration | None, *, is_live: bool
) -> None:
    faults = list(_on_a_live_fleet(asked, chosen) if is_live else _on_a_planned_fleet(model, asked, chosen))
    if calibration and calibration.figures.keys().isdisjoint(model.fields):
        faults.append(f"--calibration: it has no figure that the {model.name} model uses. Leave it out.")
    if faults:
        raise InputError("\n".join(faults))


def _on_a_live_fleet(asked: Scenario, chosen: Mapping[str, Setting]) -> Iterator[str]:
    for name in (name for name in _MEASURED if name in asked.inputs):
        yield f"{name}: --live measures that on the fleet. Leave it out, or size a planned fleet."
    for name in (name for name in sorted(OF_THE_VERDICT & asked.inputs.keys()) if chosen[name].is_range):
        yield f"{name}: --live gives one verdict, for one figure. Ask about each end of the range."
    if "min_hosts" in asked.inputs:
        yield "min_hosts: --live does not know which shards share a host. Leave it out."
    if "confidence" in asked.inputs and "tenants" not in asked.inputs:
        yield "confidence: only new tenants are placed by chance. Add --tenants, or leave it out."
    if asked.seed:
        yield "--seed: nothing on a live fleet is drawn at random. Leave it out."


def _on_a_planned_fleet(model: Model, asked: Scenario, chosen: Mapping[str, Setting]) -> Iterator[str]:
    if asked.until and "growth" not in chosen and not asked.scale:
        yield "--until: nothing says how the load grows. Add the growth by then, as in --scale +50%, or --growth 10%."
    if asked.seed and model is not residents.MODEL and not any(each.is_range for each in chosen.values()):
        yield "--seed: it is for an input that is a range, and there is none. Leave it out."
