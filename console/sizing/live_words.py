"""A live fleet's sizing in plain words, and as a table."""

import math
from collections.abc import Iterator, Sequence

from console.sizing.answer import Answer
from console.sizing.layout import is_made_up
from console.sizing.live import Ceiling, LiveAnswer, SizedShard, fullest
from console.sizing.model import Basis
from console.support import labels, text
from console.support.command import Message, suggesting
from console.support.numbers import date_in

HEADERS = ("shard", "rows", "memory", "budget", "tenant", "peak rss", "calls/s", "full")
LEGEND = (
    "ROWS counts the graphs' nodes and edges. TENANT is the largest one against its share. FULL is the nearest limit."
)


def rows(shards: Sequence[SizedShard]) -> list[list[str]]:
    short = labels.of(tuple(shard.load.endpoint for shard in shards if not is_made_up(shard.load.endpoint)))
    return [
        [
            short.get(shard.load.endpoint, "a new one"),
            text.figure(shard.load.rows),
            text.size(shard.load.memory_bytes),
            text.size(shard.load.budget_bytes),
            _share(shard.used.get(Ceiling.SHARE)),
            text.size(shard.load.process_bytes),
            text.rate(shard.load.calls_per_s),
            _share(shard.fullness if shard.load.memory_bytes is not None else None),
        ]
        for shard in shards
    ]


def _share(used: float | None) -> str:
    return text.UNKNOWN if used is None else f"{used:.0%}"


def conclusions(answer: Answer, live: LiveAnswer) -> Iterator[tuple[str, Message]]:
    for gap in live.use.gaps:
        yield "Unknown", gap
    if live.asked_for:
        yield "Asked for", _verdict(answer, live)
    if live.with_enough:
        ranking = suggesting()
        if live.use.is_hashed:
            yield "Names", f"A new shard's name decides which tenants it takes. To choose one, run {ranking}."
    peaks = [shard for shard in live.shards if shard.export_peak_bytes]
    if peaks:
        worst = max(peaks, key=lambda shard: shard.export_peak_bytes or 0)
        peak = text.size(worst.export_peak_bytes)
        yield "Exports", f"A backup or a move can take {worst.load.endpoint} to about {peak} of memory for a moment."
    growth = answer.settings.get("growth")
    if growth and growth.basis is Basis.MEASURED and live.use.growth:
        yield "Growth", f"The nodes have grown {text.percent(growth.value)} a month, by {live.use.growth.source}."
    elif growth is None:
        yield "Growth", "Neither backups nor Prometheus hold two days of history. Give a rate, such as --growth 10%."


def may_shrink(answer: Answer, live: LiveAnswer) -> bool:
    return (
        not live.use.gaps and fullest(live.asked_for_until or live.asked_for).fullness <= 1 - answer.values["headroom"]
    )


def _verdict(answer: Answer, live: LiveAnswer) -> str:
    count, worst = len(live.asked_for), fullest(live.asked_for)
    on_that_many = f"On {text.plural(count, 'shard')}"
    if worst.fullness > 1 - answer.values["headroom"]:
        return f"That is too few. {on_that_many}, the fullest would be {worst.describe()}."
    if live.asked_for_until and (then := fullest(live.asked_for_until)).fullness > 1 - answer.values["headroom"]:
        return (
            f"That is too few for {answer.scenario.until}. {on_that_many}, the fullest would then be {then.describe()}."
        )
    if live.use.gaps and count < len(live.shards):
        return "Do not remove a shard on these figures, as some of the load could not be measured."
    if not live.use.counts_bytes:
        return f"Whether {count:,} are enough cannot be told, as the engines do not report their memory."
    if worst.ceiling is None:
        return "None of the shards' limits could be measured, so that cannot be judged."
    return f"That is enough. {on_that_many}, the fullest would be {worst.describe()}."


def after_a_loss(live: LiveAnswer) -> str:
    """What the fullness alone does not say."""
    sentences = []
    worst = fullest(live.after_a_loss)
    if worst.ceiling and live.use.counts_bytes:
        sentences.append(f"That is of its {worst.ceiling}.")
    now = {shard.load.endpoint: shard.load.calls_per_s or 0 for shard in live.shards}
    heir = max(live.after_a_loss, key=lambda shard: (shard.load.calls_per_s or 0) - now[shard.load.endpoint]).load
    if heir.calls_per_s and heir.calls_per_s > now[heir.endpoint]:
        calls = f"{text.rate(now[heir.endpoint])} to {text.rate(heir.calls_per_s)} calls a second"
        sentences.append(f"{heir.endpoint} would go from {calls}.")
    if any(shard.load.calls_per_s is None for shard in live.shards):
        sentences.append("The calls of some shards could not be measured, so the others may get more than this shows.")
    return " ".join(sentences)


def until(answer: Answer) -> str:
    """Whether it lasts until the date that was asked about."""
    date, live = answer.scenario.until, answer.live
    if answer.lasts is None:
        cannot = f"Whether it lasts until {date} cannot be told"
        if live is None:
            return f"{cannot} without --growth and --have, or --live."
        if answer.values["growth"] is None:
            return f"{cannot} without a rate of growth. Give one, such as --growth 10%."
        return f"{cannot}, as the engines do not report their memory."
    verdict = f"Yes, it lasts until {date}." if answer.lasts else f"No, it does not last until {date}."
    if live and live.asked_for:
        verdict = f"On today's shards: {verdict}"
    if live is None:
        factor = (1 + float(answer.values["growth"] or 0)) ** answer.scenario.months_ahead
        return f"{verdict} By then the load will be {factor:.2f} times what is sized here."
    if live.enough_until is None:
        return f"{verdict} More shards alone would not keep the headroom: raise the limit {_by_when(answer)}."
    more = live.enough_until - len(live.shards)
    return f"{verdict} To keep the headroom, add {text.plural(more, 'shard')} {_by_when(answer)}." if more else verdict


def _by_when(answer: Answer) -> str:
    """When the fullest shard starts to use its headroom."""
    assert answer.live
    growth = answer.live.growth_to_headroom
    if growth is None or growth <= 1 or not answer.values["growth"]:
        return "now"
    months = math.log(growth) / math.log1p(answer.values["growth"])
    return f"by {date_in(months)}"
