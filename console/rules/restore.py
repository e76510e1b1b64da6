"""What a restore may do to the graph that is on a shard now."""

from console.graph.move import End
from console.rules.verdict import Action, SetAside, Verdict


def judge_restore(*, has_content: bool, is_equal: bool, merge: bool, replace: bool) -> Verdict:
    """`merge` and `replace` are what the operator has allowed."""
    seen = {"target": "has other content" if has_content else "has no content"}
    if is_equal:
        return Verdict(Action.KEEP, None, "The graph holds just what was saved.", {"target": "has the same content"})
    if merge:
        return Verdict(Action.MERGE, End.TARGET, "What the graph lacks is added, and what it has stays.", seen)
    if not has_content:
        return Verdict(Action.LOAD, End.TARGET, "The target holds no content under that name.", seen)
    if replace:
        return Verdict(Action.LOAD, End.TARGET, "The operator gave --replace.", seen)
    return Verdict(SetAside.NEEDS_MERGE, None, "The graph holds other content.", seen)
