"""Which shard owns a graph, and which graph holds a tenant, as the platform's clients compute them."""

import enum
import hashlib
import importlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

try:  # OpenSSL's is slower on short input, and keeps snatching the GIL back, which starves the screen from a thread
    md5 = importlib.import_module("_md5").md5
except ImportError:
    md5 = partial(hashlib.md5, usedforsecurity=False)

COMMONS = "__commons__"


class PlacementMode(enum.StrEnum):
    """Who decides which shard owns a graph."""

    HRW = "hrw"  # every client, by hashing
    MANUAL = "manual"  # the deployment's own resolver


def version_tuple(version: str) -> tuple[int, ...]:
    """Return `2.23.0` as `(2, 23, 0)`, or nothing when it holds no number."""
    return tuple(int(part) for part in re.findall(r"\d{1,9}", version)[:3])


def effective_version(version: str, *, signed: bool) -> str:
    """Return the version to decide by.

    Some signed engines call themselves 0.1.0, so the protocol counts before the number.
    """
    return "2.27" if signed and not has_own_resolver(version) else version


def uses_affinity(version: str) -> bool:
    """Clients from 0.34 on hash related graphs together."""
    return version_tuple(version) >= (0, 34)


def has_own_resolver(version: str) -> bool:
    return version_tuple(version) >= (2, 27)


@dataclass(frozen=True)
class Affinity:
    """The built-in ingest group, plus `groups` in the syntax of GRAPH_AFFINITY_GROUPS."""

    groups: str = ""

    @cached_property
    def _rules(self) -> tuple[dict[str, str], list[tuple[str, str]]]:
        anchors = dict.fromkeys((COMMONS, "__ingest__", "__ingest_*"), COMMONS)
        for clause in self.groups.split(","):
            head, colon, members = clause.partition(":")
            if colon and (anchor := head.strip()):
                anchors.setdefault(anchor, anchor)
                anchors.update((member, anchor) for item in members.split("|") if (member := item.strip()))
        prefixes = [(name[:-1], anchors.pop(name)) for name in list(anchors) if name.endswith("*")]
        return anchors, sorted(prefixes, key=lambda rule: -len(rule[0]))

    def anchor(self, graph: str) -> str:
        """Return the name that is hashed in the graph's place: an exact rule, else the longest prefix, else its own."""
        exact, prefixes = self._rules
        return exact.get(graph) or next((anchor for prefix, anchor in prefixes if graph.startswith(prefix)), graph)


class Placement:
    """Highest-random-weight placement over an endpoint list."""

    def __init__(self, endpoints: Iterable[str], affinity: Affinity | None = None) -> None:
        self.endpoints = tuple(dict.fromkeys(endpoints))
        self.affinity = affinity
        self._prefixes = [f"{endpoint}-".encode(errors="surrogateescape") for endpoint in self.endpoints]

    def scores(self, graph: str) -> list[bytes]:
        """Return a score for each endpoint. Digests compare as the big-endian numbers they spell."""
        key = (self.affinity.anchor(graph) if self.affinity else graph).encode(errors="surrogateescape")
        return [md5(prefix + key).digest() for prefix in self._prefixes]

    def best(self, graph: str) -> tuple[bytes, str]:
        """Return the winning score and its endpoint."""
        scores = self.scores(graph)
        top = max(scores)
        return top, self.endpoints[scores.index(top)]

    def owner(self, graph: str) -> str:
        return self.best(graph)[1]


class Contest:
    """Which of these graphs a new shard would take from a list. It is quick to ask of many names."""

    def __init__(self, placement: Placement, graphs: Iterable[str]) -> None:
        anchor = placement.affinity.anchor if placement.affinity else str
        self._to_beat = [(anchor(graph).encode(errors="surrogateescape"), placement.best(graph)[0]) for graph in graphs]

    def won_by(self, endpoint: str) -> list[int]:
        """Return indexes of graphs."""
        prefix = f"{endpoint}-".encode(errors="surrogateescape")
        return [index for index, (key, best) in enumerate(self._to_beat) if md5(prefix + key).digest() > best]


def tenant_graph(tenant: str, default_graph: str = COMMONS) -> str:
    """Return a tenant's graph in sharded mode. A tenant with an empty slug shares the default graph."""
    slug = re.sub(r"[^A-Za-z0-9_.-]+", "_", tenant.strip()).strip("_").lower()
    return f"tenant__{slug}__{default_graph}" if slug else default_graph


def tenant_of(graph: str, default_graph: str = COMMONS) -> str | None:
    """Return the slug in a tenant's graph name, or None for any other graph."""
    if not graph.startswith("tenant__"):
        return None
    rest = graph.removeprefix("tenant__")
    if rest.endswith(f"__{default_graph}"):
        return rest.removesuffix(f"__{default_graph}") or None
    return rest.partition("__")[0] or None
