"""Graphs that a step left undone, gathered by cause, so that each cause is said once. This only prints."""

import glob
from collections.abc import Mapping, Sequence

from console.support import text
from console.support.command import Command, split

_ANY = "GRAPH"
_MOST_IN_A_COMMAND = 5
_NAME_A_GRAPH = ("--accept-deleted", "--merge-graph", "--prefer")


def by_cause(reasons: Mapping[str, str]) -> list[list[str]]:
    """Reasons have one cause if they differ only in which graph their advice names."""
    groups: dict[str, list[str]] = {}
    for graph, why in sorted(reasons.items()):
        groups.setdefault(_said_of(why, graph, [_ANY]), []).append(graph)
    return list(groups.values())


def grouped(reasons: Mapping[str, str], limit: int = 5) -> list[str]:
    """Return one line for each cause."""
    lines = []
    for graphs in by_cause(reasons):
        in_commands = graphs if len(graphs) <= _MOST_IN_A_COMMAND else [_ANY]
        lines.append(f"{text.some(graphs, limit)}: {_said_of(reasons[graphs[0]], graphs[0], in_commands)}")
    return lines


def _for_graphs(command: Command, graph: str, graphs: Sequence[str]) -> Command:
    """Return a command that was advised for one graph, as it would be for these."""
    words: list[str] = []
    for word in command.words:
        flag = words[-1] if words else ""
        pattern, _, side = word.rpartition("=")
        if flag == "--prefer" and pattern == glob.escape(graph):
            words[-1:] = [part for name in graphs for part in (flag, f"{glob.escape(name)}={side}")]
        elif flag in _NAME_A_GRAPH and word == graph:
            words[-1:] = [part for name in graphs for part in (flag, name)]
        else:
            words.append(word)
    return Command(*words)


def _said_of(why: str, graph: str, graphs: Sequence[str]) -> str:
    return "".join(part if isinstance(part, str) else str(_for_graphs(part, graph, graphs)) for part in split(why))
