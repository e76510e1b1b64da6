"""An answer in plain words: the recommendation, the bill, and what follows from them."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

from console.sizing import live_words
from console.sizing.advice import ShardLimit
from console.sizing.answer import Answer, Limit, Result
from console.sizing.fleet import MeasuredFleet
from console.sizing.layout import ShardLoss, is_made_up
from console.sizing.live import LiveAnswer
from console.sizing.model import Basis, Model
from console.sizing.models.residents import ENGINE_HOSTS, ENGINE_SHARDS
from console.support import text
from console.support.command import Message
from console.support.numbers import date_in

Sentences = Iterator[tuple[str, Message]]  # each with its label
PENDING = "…"
_LIMITS = {
    ShardLimit.RESIDENTS: "the number of residents needs",
    ShardLimit.MEMORY: "their memory needs",
    ShardLimit.WRITES: "their writes need",
    ShardLimit.FULLEST: "the uneven spread of tenants needs",
}
_FOR_A_PLANNED_FLEET = ("shard_memory_bytes", "shards_per_host", "engine_hosts")


def show(value: Any, unit: str) -> str:
    if value is None:
        return "unstable"
    if unit == "share":
        return text.percent(value)
    if unit == "count" or (unit == "number" and value >= 100):
        return f"{round(value):,}"
    if unit == "number":
        return f"{float(value):.4g}"
    return _bytes(value) if unit == "bytes" else text.duration(float(value))


def _bytes(value: Fraction) -> str:
    """In binary units where it is a round number of them, as it was probably typed so."""
    for length, unit in ((2**40, "TiB"), (2**30, "GiB"), (2**20, "MiB"), (2**10, "KiB")):
        if 0 < value < 1024 * length and value % length == 0 and value % 1000:
            return f"{value // length} {unit}"
    return text.size(float(value))


def understood(answer: Answer, name: str) -> str:
    """An input as it was read."""
    setting, unit = answer.settings[name], answer.model.fields[name].unit
    if setting.is_range:
        return f"{show(setting.low, unit)} to {show(setting.high, unit)}"
    is_a_lower_bound = name == "writes_per_shard" and not answer.writes_levelled_off
    return f"at least {show(setting.value, unit)}" if is_a_lower_bound else show(setting.value, unit)


def chosen_inputs(answer: Answer) -> str:
    """Every input that is not a default."""
    said = []
    for name, setting in answer.settings.items():
        if setting.basis is Basis.GIVEN:
            said.append(f"{name} {understood(answer, name)}")
        elif setting.basis in (Basis.MEASURED, Basis.ESTIMATED) or name == answer.model.scale:
            said.append(f"{name} {understood(answer, name)} ({setting.basis})")
    return "; ".join(said)


def headline(answer: Answer) -> str:
    if answer.recommended is None:
        return "Working out where the tenants fall…"
    return (
        f"{live_words.until(answer)} {answer.recommended.reason}"
        if answer.scenario.until
        else answer.recommended.reason
    )


def bill(answer: Answer) -> list[Result]:
    is_measured = bool(answer.today and answer.today.use)
    needs = [result for result in answer.results if result.rule.is_billed]
    return [result for result in needs if not (is_measured and result.rule.key in _FOR_A_PLANNED_FLEET)]


def billed(answer: Answer, result: Result) -> str:
    """The count of engine shards is the recommended one, and the hosts are for that many."""
    if result.rule not in (ENGINE_SHARDS, ENGINE_HOSTS):
        return show(result.value, result.rule.unit)
    if answer.recommended is None:
        return PENDING
    return text.count(answer.recommended.engine_shards if result.rule is ENGINE_SHARDS else engine_hosts(answer))


def engine_hosts(answer: Answer) -> int | None:
    shards = answer.recommended.engine_shards if answer.recommended else None
    return None if shards is None else math.ceil(shards / answer.values["shards_per_host"])


def spread(answer: Answer, result: Result) -> str:
    cuts = answer.percentiles[result.rule.key] if answer.percentiles else ()
    return " / ".join(show(cut, result.rule.unit) for cut in cuts)


def billed_spread(answer: Answer, result: Result) -> str:
    return "" if result.rule in (ENGINE_SHARDS, ENGINE_HOSTS) else spread(answer, result)


def reach(result: Result) -> str:
    if result.extrapolation is None:
        return "never measured"
    return f"{text.figure(result.extrapolation)}x measured" if result.extrapolation > 1 else "within measured"


def reach_sentence(answer: Answer) -> str | None:
    stretches = [result.extrapolation for result in answer.results if result.extrapolation is not None]
    if not stretches or answer.model.measured is None:
        return "These are planning figures: nothing here was measured at any scale."
    what = answer.model.measured[0]
    if max(stretches) <= 1:
        return None
    return (
        f"This is {text.figure(max(stretches))} times as many {what} as anyone has measured. It assumes that they "
        "scale linearly."
    )


def runs_out(answer: Answer) -> str | None:
    if answer.months_left is None or answer.months_left > 12_000:
        return None
    return str(date_in(answer.months_left))


def conclusions(answer: Answer) -> list[tuple[str, Message]]:
    """What else an operator asked."""
    lines: list[tuple[str, Message]] = [("Doubt", doubt) for doubt in answer.doubts]
    memory_is_unknown = answer.live and not answer.live.use.counts_bytes  # and so is the first limit
    if answer.recommended and not memory_is_unknown:
        lines += [*_limit_lines(answer), *_growth_lines(answer)]
    if answer.fleet:
        lines += live_words.conclusions(answer, answer.live) if answer.live else ()
        lines += _fleet_lines(answer, answer.fleet)
        if any(setting.is_range for setting in answer.settings.values()):
            lines.append(("Note", "The recommendation is for the middle of each range."))
    if answer.calibration:
        lines.append(("Measured", f"on {answer.calibration.subject}, {answer.calibration.measured_at[:10]}"))
    lines += [("Note", remark) for remark in answer.remarks]
    caution = None if answer.live else reach_sentence(answer)
    return [*lines, ("Caution", caution)] if caution else lines


def working(answer: Answer) -> Sentences:
    """How the recommendation was reached."""
    if not (answer.fleet and answer.fleet.recommended.asks):
        return
    hot, asks = answer.fleet.hottest, answer.fleet.recommended.asks
    for limit, shards in asks.items():
        yield "Limit", f"To keep the headroom, {_LIMITS[limit]} {text.plural(shards, 'shard')}."
    plain = f"An even spread would need only {text.plural(hot.published_shards, 'shard')}"
    yield "Hottest", f"{plain}, but the fullest could be {hot.fullest_at_published:.0%} full, going by {hot.method}."
    if hot.shards_with_move:
        yield "Draining", f"To keep the headroom while one shard is being emptied, run {hot.shards_with_move:,}."


def _at_scale(model: Model, scale: Fraction) -> str:
    what = model.scale.replace("arrival_rate", "circuits a second")
    return f"{show(scale, model.fields[model.scale].unit)} {what}"


def real_limits(answer: Answer) -> list[Limit]:
    """Not those of what the sizing would buy, which are full by construction."""
    return [limit for limit in answer.limits if limit.owned or answer.model.ceilings]


def used(limit: Limit) -> str:
    return f"{limit.used:.0%}" if limit.used < 10 else f"{text.figure(limit.used)}x"


def _limit_lines(answer: Answer) -> Sentences:
    owned = answer.fleet.owned if answer.fleet else None
    for label, limit in zip(("Limit", "Next"), real_limits(answer), strict=False):
        if owned and limit.resource == ENGINE_SHARDS.label:
            words = (
                f"the fullest of your {owned.shards:,} is {'' if answer.live else 'up to '}{used(limit)} full, "
                f"{owned.how_sure}"
            )
        else:
            words = f"needs {used(limit)} of what there is" if limit.used > 1 else f"{used(limit)} used"
            if limit.fits is not None:
                words += f", full at {_at_scale(answer.model, limit.fits)}"
        yield label, f"{limit.resource}: {words}"
    if answer.fits is not None:
        is_by_placement = owned and answer.fits == owned.full_at
        most = f"about {text.figure(float(answer.fits))} residents" if is_by_placement else None
        yield "Fits", f"What you have is full at {most or _at_scale(answer.model, answer.fits)}."


def _growth_lines(answer: Answer) -> Sentences:
    if answer.months_left == 0:
        yield "Runs out", "now: the load is past that already"
    elif answer.months_left is not None:
        yield "Runs out", f"in {answer.months_left:,.1f} months, around {runs_out(answer) or 'never'}"
    elif answer.values["growth"] and answer.fits is None:
        yield "Runs out", "To get a date, say what you have, such as --have engine_shards=20."


def _fleet_lines(answer: Answer, fleet: MeasuredFleet) -> Sentences:
    live = answer.live
    if fleet.loss:
        yield "Lose one", _loss_sentence(fleet.loss, live)
    if change := fleet.change:
        if live and change.to_shards < change.from_shards and not live_words.may_shrink(answer, live):
            return
        moved = f"{text.plural(change.graphs, 'graph')}, about {text.size(change.bytes)}"
        yield "Move", f"{change.from_shards:,} to {change.to_shards:,} shards moves {moved}, held twice until cleanup."
        yield "Run", change.command


def shard_name(name: str) -> str:
    """A made-up one goes by its number."""
    number = name.removeprefix("tcp://new-").removesuffix(":9100")
    return f"shard {number}" if is_made_up(name) else name


def _loss_sentence(loss: ShardLoss, live: LiveAnswer | None) -> str:
    if live and loss.shard in live.use.silent and not loss.moves:
        return f"What the others would take from {loss.shard} cannot be told, as nothing is known of its graphs."
    lead = "In one example placement, without" if loss.is_example else "Without"
    heirs = text.plural(len({move.to for move in loss.moves}), "other")
    going = f"{lead} {shard_name(loss.shard)} of {loss.of_shards:,}, {text.plural(len(loss.moves), 'tenant')}"
    fullest = shard_name(loss.fullest)
    rise = f"{loss.fullest_after:.0%}, from {loss.fullest_before:.0%}"
    if loss.overflowing:
        outcome = f"{len(loss.overflowing):,} would overflow, {fullest} first: {rise}."
    elif live and not live.use.counts_bytes:
        outcome = "Whether they have the memory for that is unknown."
    else:
        outcome = f"None would overflow; the fullest is {fullest} at {rise}."
    return f"{going} would go to {heirs}. {outcome} {live_words.after_a_loss(live) if live else ''}".strip()
