"""An answer in plain words: the recommendation, the bill, and what follows from them."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

from console.sizing import idle_inputs, live_words
from console.sizing.advice import ShardLimit
from console.sizing.answer import Answer, Limit, Result
from console.sizing.fleet import MeasuredFleet
from console.sizing.layout import ShardLoss, is_made_up
from console.sizing.live import tightest
from console.sizing.model import Basis, Model, Rule
from console.sizing.models.residents import ENGINE_HOSTS, ENGINE_SHARDS, SHARDS_PER_HOST
from console.sizing.verdict import Judgement, LiveAnswer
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
_FOR_A_PLANNED_FLEET = ("shard_memory_bytes", "most_shards_per_host", "shards_per_host", "engine_hosts")
_FOR_THE_RECOMMENDED = (ENGINE_SHARDS, ENGINE_HOSTS, SHARDS_PER_HOST)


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
    """Write it in binary units where it is a round number of them, as it was probably typed so."""
    for length, unit in ((2**40, "TiB"), (2**30, "GiB"), (2**20, "MiB"), (2**10, "KiB")):
        if 0 < value < 1024 * length and value % length == 0 and value % 1000:
            return f"{value // length} {unit}"
    return text.size(float(value))


def understood(answer: Answer, name: str) -> str:
    """Return an input as it was read."""
    setting, unit = answer.settings[name], answer.model.fields[name].unit
    if setting.is_range:
        return f"{show(setting.low, unit)} to {show(setting.high, unit)}"
    is_a_lower_bound = name == "writes_per_shard" and not answer.writes_levelled_off
    return f"at least {show(setting.value, unit)}" if is_a_lower_bound else show(setting.value, unit)


def chosen_inputs(answer: Answer) -> str:
    """Return every input that is not a default."""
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
    if answer.then:
        return _for_the_date(answer, answer.then)
    scale = (
        "" if answer.is_live or not answer.scenario.scale else f"At {float(answer.scenario.times):g} times the load: "
    )
    return scale + answer.recommended.reason


def _for_the_date(answer: Answer, then: Answer) -> str:
    """Say what is needed on that date, and when today's fleet runs out."""
    assert then.recommended
    date, needed, owned = (
        answer.scenario.until,
        then.recommended.engine_shards,
        then.fleet.owned if then.fleet else None,
    )
    load = _at_scale(answer.model, then.values[answer.model.scale])
    full_on = f"on {runs_out(answer)}" if answer.months_left else "already"
    first = min((limit for limit in answer.limits if limit.owned and limit.fits is not None), key=_fits, default=None)
    if needed and owned and first and first.resource == ENGINE_SHARDS.label:
        if needed <= owned.shards:
            return f"The {text.plural(owned.shards, 'engine shard')} that you have will do for {load} on {date}."
        yours = f"will be full {full_on}" if answer.months_left else "are full already"
        yours = f"would be {owned.fullness:.0%} full by then" if answer.lasts else yours
        words = f"You need {text.plural(needed, 'engine shard')} by {date}, for {load}."
        note = then.fleet.hottest.note if then.fleet else ""
        return f"{words} The {owned.shards:,} that you have {yours}. {note}".strip()
    words = f"By {date}: {then.recommended.reason}"
    if answer.lasts is None or first is None:
        return words
    return (
        f"{words} {'What you have lasts until then' if answer.lasts else f'You run out of {first.resource} {full_on}'}."
    )


def _fits(limit: Limit) -> Fraction:
    return limit.fits or Fraction(0)


def shows_the_bill(answer: Answer) -> bool:
    """A live fleet's verdict stands alone, unless the operator gave an input that only the bill uses."""
    return not answer.is_live or not idle_inputs.OF_THE_VERDICT.issuperset(answer.scenario.inputs)


def bill(answer: Answer) -> list[Result]:
    """Return what to run, and any other result that alone shows the effect of an input which was given."""
    answer = answer.at_the_date
    shown = [result for result in answer.results if not (answer.is_live and result.rule.key in _FOR_A_PLANNED_FLEET)]
    billed = [result.rule for result in shown if result.rule.is_billed]
    unseen = set(answer.scenario.inputs).difference(*(answer.model.uses(rule.key) for rule in billed))
    return [result for result in shown if result.rule.is_billed or unseen & answer.model.uses(result.rule.key)]


def billed(answer: Answer, result: Result) -> str:
    """The count of engine shards is the recommended one, and the hosts are for that many."""
    if result.rule not in _FOR_THE_RECOMMENDED:
        return show(result.value, result.rule.unit)
    return PENDING if answer.recommended is None else text.count(as_recommended(answer, result.rule))


def as_recommended(answer: Answer, rule: Rule) -> int | None:
    shards = answer.recommended.engine_shards if answer.recommended else None
    if shards is None or rule is ENGINE_SHARDS:
        return shards
    values = answer.at_the_date.values | {ENGINE_SHARDS.key: Fraction(shards)}
    values[ENGINE_HOSTS.key] = ENGINE_HOSTS.evaluate(values)
    return int(rule.evaluate(values))


def spread(answer: Answer, result: Result) -> str:
    cuts = percentiles[result.rule.key] if (percentiles := answer.at_the_date.percentiles) else ()
    return " / ".join(show(cut, result.rule.unit) for cut in cuts)


def billed_spread(answer: Answer, result: Result) -> str:
    return "" if result.rule in _FOR_THE_RECOMMENDED else spread(answer, result)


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
    """Return what else an operator asked. For a live fleet, most of that is left to `working`."""
    lines: list[tuple[str, Message]] = [("Doubt", doubt) for doubt in answer.doubts]
    if answer.live:
        lines += live_words.beside_the_verdict(answer.live)
        lines += _limit_lines(answer) if shows_the_bill(answer) and answer.live.use.counts_bytes else ()
    elif answer.recommended:
        lines += [*_limit_lines(answer), *_growth_lines(answer)]
    if answer.fleet and (answer.scenario.lose or not answer.live):
        lines += _loss_lines(answer, answer.fleet)
    if fleet := answer.at_the_date.fleet:
        lines += _change_lines(answer, fleet)
        if any(setting.is_range for setting in answer.settings.values()):
            lines.append(("Note", "The recommendation is for the middle of each range."))
    if answer.calibration:
        lines.append(("Measured", f"on {answer.calibration.subject}, {answer.calibration.measured_at[:10]}"))
    lines += [("Note", remark) for remark in answer.remarks]
    caution = None if answer.live else reach_sentence(answer.at_the_date)
    return [*lines, ("Caution", caution)] if caution else lines


def _measured_against_published(answer: Answer, fleet: MeasuredFleet) -> Sentences:
    if not (answer.live and fleet.owned and fleet.owned.full_at and fleet.full_as_published):
        return
    if not (nearest := tightest(answer.live.shards).nearest) or not answer.live.use.counts_bytes:
        return
    each = text.count(float(answer.values["residents_per_engine_shard"]))
    yield (
        "Residents",
        f"As measured, these shards are full at about {text.figure(float(fleet.owned.full_at))} residents, which is "
        f"when today's tenants have grown to fill a shard's {nearest.ceiling}. A planned fleet of as many shards is "
        f"full at {text.figure(float(fleet.full_as_published))}, because it goes by the published {each} residents a "
        "shard, whatever memory the engines have. No engine counts residents, so go by the verdict.",
    )


def working(answer: Answer) -> Sentences:
    """Return how the recommendation was reached."""
    fleet = answer.at_the_date.fleet
    if fleet and answer.live:
        yield from () if answer.scenario.lose else _loss_lines(answer, fleet)
        yield from live_words.working(answer.live)
        yield from _measured_against_published(answer, fleet)
    if not (fleet and fleet.recommended.asks):
        return
    hot, asks = fleet.hottest, fleet.recommended.asks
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
    """Return the limits, less those of what the sizing would buy, which are full by construction."""
    return [limit for limit in answer.limits if limit.owned or answer.model.ceilings]


def used(limit: Limit) -> str:
    return f"{limit.used:.0%}" if limit.used < 10 else f"{text.figure(limit.used)}x"


def _limit_lines(answer: Answer) -> Sentences:
    owned = answer.fleet.owned if answer.fleet else None
    given = {rule.label for rule in answer.model.ceilings if answer.scenario.inputs.keys() & rule.code.co_names}
    for rank, limit in enumerate(real_limits(answer)):
        if rank > 1 and not (limit.owned or limit.resource in given):
            continue
        label = "Next" if rank else "Limit"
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
    elif answer.values["growth"] and not answer.then:
        in_a_year = answer.values[answer.model.scale] * Fraction((1 + float(answer.values["growth"])) ** 12)
        have = "To get the date on which it runs out, add --have NAME=COUNT."
        yield "Growth", f"In a year that is {_at_scale(answer.model, in_a_year)}. {have}"


def _loss_lines(answer: Answer, fleet: MeasuredFleet) -> Sentences:
    if fleet.loss:
        about_calls = live_words.after_a_loss(answer.live, fleet.after_a_loss) if answer.live else ""
        yield "Lose one", f"{_loss_sentence(fleet.loss, answer.live)} {about_calls}".strip()


def _change_lines(answer: Answer, fleet: MeasuredFleet) -> Sentences:
    live, change = answer.live, fleet.change
    if fleet.asked_fullness is not None and not live:
        count = text.plural(int(answer.values["shards"]), "shard")
        yield "Asked for", f"On {count}, the fullest would be up to {fleet.asked_fullness:.0%} full."
    if live and not (live.question.shards and live.judgement is Judgement.YES):
        return
    if change:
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
    return f"{going} would go to {heirs}. {outcome}"
