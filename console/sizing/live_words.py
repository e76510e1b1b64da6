"""A live fleet's sizing in plain words, and as a table."""

from collections.abc import Iterator, Sequence

from console.rules import more_room
from console.rules.fullness import Ceiling
from console.sizing.layout import is_made_up
from console.sizing.live import SizedShard, tightest
from console.sizing.verdict import Judgement, LiveAnswer
from console.support import labels, text
from console.support.command import Command, Message
from console.support.numbers import date_in
from probes.placement import tenant_of

Sentences = Iterator[tuple[str, Message]]  # each with its label
_OPENINGS = {Judgement.YES: "Yes.", Judgement.TIGHT: "Only just.", Judgement.NO: "No."}


def headline(live: LiveAnswer) -> str:
    """Return the verdict with its reason, and then the cheapest fix."""
    if evicting := [shard.endpoint for shard in live.use.shards if shard.has_evicted]:
        return f"No. {text.some(evicting)} has evicted data already. Run {Command('status')} now, and do what it says."
    if live.judgement is Judgement.UNKNOWN:
        return _why_unknown(live)
    words = _finding(live)
    if live.fixes:
        months = live.months_to_tight if live.question.until else None
        return f"{words} {live.fixes[0].sentence(f'By {date_in(months)},' if months else '')}"
    if not is_a_change(live) and live.growth_to_tight and live.judgement is Judgement.YES:
        words += f" Every tenant can grow {_by(live.growth_to_tight)} before you need to act."
    return words


def is_a_change(live: LiveAnswer) -> bool:
    """Return whether the question is about anything but the fleet as it is."""
    return bool(_supposing(live))


def _supposing(live: LiveAnswer) -> str:
    question, demand, parts = live.question, live.demand, []
    if demand.newcomers:
        parts.append(f"{live.use.tenants + demand.newcomers:,} tenants in place of {live.use.tenants:,}")
    if demand.times != 1:
        size = f"{abs(demand.times - 1):.0%} {'larger' if demand.times > 1 else 'smaller'}"
        parts.append(f"each tenant {size if demand.times < 3 else f'{text.figure(demand.times)} times as large'}")
    words = f"with {' and '.join(parts)}" if parts else ""
    if question.until:
        words += f" by {question.until}"
    if question.shards:
        words += f" on {text.plural(question.shards, 'shard')}"
    elif question.lose:
        gone = set(live.use.endpoints) - {shard.load.endpoint for shard in live.asked_for}
        words += f" without {text.some(sorted(gone))}" if gone else ""
    return words.strip()


def _by(times: float) -> str:
    return f"by {times - 1:.0%}" if times < 3 else f"to {text.figure(times)} times its size"


def _finding(live: LiveAnswer) -> str:
    worst, supposing = tightest(live.asked_for), _supposing(live)
    assert worst.nearest
    name = "a new shard" if is_made_up(worst.load.endpoint) else worst.load.endpoint
    name = f"the fullest shard, {name}," if len(live.asked_for) > 1 else name
    used = f"{worst.nearest.describe()}"
    if worst.nearest.ceiling is Ceiling.SHARE and worst.load.largest_tenant:
        tenant = worst.load.largest_tenant.tenant
        used = f"{worst.nearest.percent} of {tenant_of(tenant, live.use.default_graph) or tenant}'s share of its budget"
    if not supposing:
        state = {Judgement.YES: "has room", Judgement.TIGHT: "is nearly full", Judgement.NO: "is full"}[live.judgement]
        return f"The fleet {state}: {name} is at {used}."
    words = f"{_OPENINGS[live.judgement]} {supposing[0].upper()}{supposing[1:]}, {name} would be at {used}"
    if live.judgement is Judgement.NO and live.question.until and live.months_to_full is not None:
        words += f", and is full {f'on {date_in(live.months_to_full)}' if live.months_to_full else 'from the start'}"
    return f"{words}."


def _why_unknown(live: LiveAnswer) -> str:
    use, listed = live.use, [shard.load.endpoint for shard in live.asked_for]
    if down := [name for name in use.silent if name in listed]:
        without = Command("size", "--live", "--lose", down[0])
        return (
            f"That cannot be told while {text.some(down)} is down. Bring it back, or to size the rest, run {without}."
        )
    if not use.counts_bytes:
        return "That cannot be told, as these engines do not report their memory. They may be full, so check the hosts."
    if not all(shard.fullness for shard in live.asked_for):
        return "That cannot be told, as an engine has no memory budget. Set memory_limit in the context."
    if live.question.until and not live.question.has_a_pace:
        return (
            f"Whether it lasts until {live.question.until} cannot be told, as there is no history of its growth. Say "
            "how much larger or how many the tenants will be by then."
        )
    return "Do not remove a shard on these figures, as some of the load could not be measured."


def table(live: LiveAnswer) -> tuple[list[str], list[list[str]]]:
    """Return each shard as it is, under the load that was asked about, and after the cheapest fix."""
    columns = {"": live.shards}
    columns |= {"then": live.asked_for} if is_a_change(live) else {}
    columns |= {"after the fix": live.fixed} if live.fixed else {}
    by_name = {title: {shard.load.endpoint: shard for shard in shards} for title, shards in columns.items()}
    rows = []
    for name, label in labels_of(live).items():
        now, *later = (shards.get(name) for shards in by_name.values())
        load = now.load if now and name not in live.use.silent else None
        figures = (
            (text.count(load.graphs), text.size(load.memory_bytes), text.size(load.budget_bytes))
            if load
            else ("down" if now else "", "", "")
        )
        calls = text.rate(load.calls_per_s) if load else ""
        full = now.fullness if now and load else None
        today = f"{full.percent} {full.ceiling.short}" if full else text.UNKNOWN if now else ""
        rows.append([label, *figures, calls, today, *map(nearest_limit, later)])
    return ["shard", "graphs", "memory", "budget", "calls/s", "full", *list(columns)[1:]], rows


def labels_of(live: LiveAnswer) -> dict[str, str]:
    """Return a short name for every shard that the answer has."""
    names = dict.fromkeys(shard.load.endpoint for shard in (*live.shards, *live.asked_for, *live.fixed))
    short = labels.of(tuple(name for name in names if not is_made_up(name)))
    return {name: short.get(name, "a new one") for name in names}


def nearest_limit(shard: SizedShard | None) -> str:
    if shard is None:
        return ""
    if shard.nearest is None or (shard.fullness is None and shard.strain <= 1):
        return text.UNKNOWN
    return f"{shard.nearest.percent} {shard.nearest.ceiling.short}"


def beside_the_verdict(live: LiveAnswer) -> Sentences:
    """Yield the other fixes, and whatever limits the verdict."""
    for fix in live.fixes[1:]:
        yield "Or", fix.sentence()
    if any(fix.shards for fix in live.fixes):
        yield "Note", more_room.RESTART_CLEANLY
    if live.demand.newcomers and live.use.counts_bytes:
        size = text.size(live.use.newcomer.bytes * live.demand.times)
        sure = text.percent(live.question.confidence)
        spread = f", and each shard is sized for the most of them that it gets in {sure} of placements"
        yield "Assumed", f"A new tenant takes {size}, as today's do on average{spread if live.asked_for[1:] else ''}."
    if live.question.growth is not None and live.months_to_full and live.judgement is not Judgement.NO:
        rate, full = text.percent(live.question.growth), date_in(live.months_to_full)
        yield "Runs out", f"At {rate} a month, the first shard is full on {full}."
    for gap in live.use.gaps:
        yield "Unknown", gap


def working(live: LiveAnswer) -> Sentences:
    peaks = [shard for shard in live.shards if shard.export_peak_bytes]
    if peaks:
        worst = max(peaks, key=lambda shard: shard.export_peak_bytes or 0)
        peak = text.size(worst.export_peak_bytes)
        yield "Exports", f"A backup or a move can take {worst.load.endpoint} to about {peak} of memory for a moment."
    if live.use.memory_limit is None:
        yield "Hosts", "The context has no memory_limit, so nothing here checks that a host has the memory."
    if growth := live.use.growth:
        yield "Growth", f"The nodes have grown {text.percent(round(growth.a_month, 3))} a month, by {growth.source}."
    else:
        yield "Growth", "Neither backups nor Prometheus hold two days of history."


def after_a_loss(live: LiveAnswer, after: Sequence[SizedShard]) -> str:
    """Return what the fullness alone does not say."""
    sentences = []
    if (nearest := tightest(after).nearest) and live.use.counts_bytes:
        sentences.append(f"That is of its {nearest.ceiling}.")
    now = {shard.load.endpoint: shard.load.calls_per_s or 0 for shard in live.shards}
    heir = max(after, key=lambda shard: (shard.load.calls_per_s or 0) - now[shard.load.endpoint]).load
    if heir.calls_per_s and heir.calls_per_s > now[heir.endpoint]:
        calls = f"{text.rate(now[heir.endpoint])} to {text.rate(heir.calls_per_s)} calls a second"
        sentences.append(f"{heir.endpoint} would go from {calls}.")
    if any(shard.load.calls_per_s is None for shard in live.shards):
        sentences.append("The calls of some shards could not be measured, so the others may get more than this shows.")
    return " ".join(sentences)
