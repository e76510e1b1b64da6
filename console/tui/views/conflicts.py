"""Two copies' values side by side, and what a choice between them gives up."""

from collections.abc import Sequence

from console.backup.compare import RowValues
from console.support import text
from console.tui.dialogs import Body
from console.tui.lines import columns, paragraph

_MOST_NAMED = 5
_LONGEST_VALUE = 60


def table(values: Sequence[RowValues], a: str, b: str) -> Body:
    if not values:
        return lambda width: paragraph("No difference between the copies could be read.", width)
    return lambda width: columns(("row", a, b), values, width)


def losses(values: Sequence[RowValues], loser: str, *, keeps_a: bool, others: int = 0) -> list[str]:
    """Return the warning for keeping one side's values. `others` is how many more graphs the choice is for."""
    lost = [f"{each.row} = {(each.in_b if keeps_a else each.in_a)[:_LONGEST_VALUE]}" for each in values]
    more = f", and likewise in {text.plural(others, 'more graph')}" if others else ""
    return [f"These values of {loser} will be lost: {text.some(lost, _MOST_NAMED)}{more}. The archive keeps them."]
