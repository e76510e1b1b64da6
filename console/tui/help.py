"""The keys and commands, for `?`, `:` and the palette."""

from collections.abc import Sequence

from console.tui import glossary
from console.tui.lines import Line, labelled, rule

Rows = Sequence[tuple[str, str]]

VIEWS = {
    "overview": "health and findings",
    "shards": "every shard",
    "graphs": "every graph, with its owner",
    "charts": "rates, errors, latency, breakers and your panels",
    "events": "the timeline",
    "move": "plan and run a rebalance",
    "size": "can this fleet take more tenants, or bigger ones?",
    "top": "calls a second by tenant and graph",
    "backups": "back the fleet up, restore a tenant, and recover a shard",
    "tenants": "every tenant, with its shard",
    "models": "size a planned fleet",
    "drill": "rehearse on a local fleet",
    "repair": "misplaced and split graphs",
    "snapshots": "the local archive",
    "audit": "who changed what",
    "contexts": "switch fleet; or :ctx NAME",
}
TABS = tuple(VIEWS)[:9]
ALIASES = {"rebalance": "move", "ctx": "contexts", "context": "contexts", "timeline": "events", "q": "quit"}
COMMANDS = {
    "tenant": "find one by name",
    "restart": "restart the selected shard, if it is dead, with your own command",
    "recover": "bring back the selected shard's graphs from the backups",
    "demo": "open the demo fleet",
    "summary": "copy and save an incident summary",
    "quit": "leave",
}

KEYS = (
    ("1-9  :", "go to a view; : takes its name, or the start of it"),
    ("ctrl+p", "command palette"),
    ("/", "filter the list; a|b matches either, and a leading ! inverts"),
    ("↑ ↓", "after : or /, what you typed before"),
    ("R", "restart the selected shard, if it is dead"),
    ("E", "recover the selected shard from the backups, if its disk or its host is gone"),
    ("t", "find a tenant by name"),
    ("f", "faults only"),
    ("s  S", "sort by the next column; reverse"),
    ("j k g G", "move, as do the arrow and page keys"),
    ("enter  esc", "open; clear the filter, or go back"),
    ("c", "copy the selected name or command, and leave it on screen to select"),
    ("i", "copy an incident summary in Markdown, and save it"),
    ("p  r", "pause the screen; read everything again now"),
    ("ctrl+l  ctrl+z", "repaint; suspend"),
    ("q", "quit"),
)
DEMO_KEYS = (
    ("K", "kill"),
    ("F", "freeze"),
    ("U", "heal"),
    ("L", "slow"),
    ("B", "overload"),
    ("X", "crash"),
    ("W", "wipe"),
    ("A", "add shard"),
)
REPLAY_KEYS = (("space", "pause"), ("← →", "10 s"), ("[ ]", "1 min"), ("+ -", "speed"), (":seek", "HH:MM:SS"))


def page(view: str, own: Rows, columns: Sequence[str], extra: tuple[str, Rows], width: int) -> list[Line]:
    views = [(f":{name}", about) for name, about in (VIEWS | COMMANDS).items()]
    defined = [(title.upper(), glossary.define(view, title)) for title in dict.fromkeys(columns)]
    sections = ((f"In {view}", own), ("Columns", defined), extra, ("Everywhere", KEYS), ("Views and commands", views))
    return [line for title, rows in sections if rows for line in (rule(title, width), *labelled(rows, width))]
