"""rebalance suggest."""

from dataclasses import asdict

import click

from console.cli import output
from console.cli.options import NumberType, fleet_options, json_option, with_fleet
from console.cli.sections import SectionedCommand
from console.rebalance import suggest as ranking
from console.rebalance import suggest_words as words
from console.rebalance.suggest import Measure
from console.settings.resolve import Settings


@click.command(cls=SectionedCommand)
@click.argument("patterns", metavar="NAME...", nargs=-1, required=True)
@click.option(
    "--by", type=click.Choice([*map(str, Measure)]), help="What to even out.  [default: memory; calls with --relieve]"
)
@click.option("--relieve", metavar="TENANT|SHARD", help="Lighten that shard, or whichever serves that tenant.")
@click.option("--best", type=NumberType("count", 1, 100), default=3, show_default=True, help="How many to show.")
@click.option("--sample", type=NumberType("seconds", 0.1, 600), default="3s", help="How long to count calls.")
@json_option
@fleet_options()
def suggest(
    settings: Settings,
    patterns: tuple[str, ...],
    by: str | None,
    relieve: str | None,
    best: int,
    sample: float,
    as_json: bool,
) -> None:
    """Rank names for a new shard. Its name decides which tenants it takes.

    A NAME may hold a range, as in 'tcp://engine-4:{9100..9999}'. With one name, this previews that shard. The fleet is
    only read, and no candidate is contacted.
    """
    from console.watch import measuring

    names = ranking.expand(patterns)
    use = with_fleet(settings, lambda access: measuring.measure(access, sample=sample))
    with output.progress() as report:
        ranked = ranking.rank(use, names, by=Measure(by) if by else None, relieve=relieve, best=best, report=report)
    if as_json:
        output.emit_json(asdict(ranked))
        return
    output.paragraph(words.headline(ranked))
    output.say()
    output.table(*words.choices(ranked), right=[2, 3])
    output.say()
    headers, rows = words.shards(ranked)
    output.table(headers, rows, right=range(1, len(headers)))
    output.say()
    output.labelled([("Note", note) for note in ranked.notes])
    if not ranked.candidates[0].refused:
        output.say(f"Next: start an empty engine at that address, then run {ranked.candidates[0].command}.")
