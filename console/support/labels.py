"""Short names for things whose long names are mostly alike."""

import functools
import itertools
import re
from collections import Counter

from console.support.command import split
from probes.placement import tenant_graph, tenant_of

_MAIN_GRAPH = re.compile(r"(?<![\w/-])tenant__([\w-]+?)____commons__(?![\w.-]*\w)")

LONGEST = 14


@functools.lru_cache(maxsize=8)
def of(names: tuple[str, ...]) -> dict[str, str]:
    """Return a label for each name. No two are the same."""
    parts = [re.findall(r"[./:]*[^./:]+", name.partition("://")[2] or name) or [name] for name in names]
    telling = _strip_shared_parts(parts) if len(names) > 1 else [_when_alone(each) for each in parts]
    labels = ["".join(each).lstrip("./") or name for each, name in zip(telling, names, strict=True)]
    if any(len(label) > LONGEST for label in labels) and len(names) > 1:
        labels = _trimmed(labels)
    return dict(zip(names, _numbered_if_alike([_cut(label) for label in labels]), strict=True))


def _when_alone(parts: list[str]) -> list[str]:
    """Return the first word of its host's name.

    The first number of an IP address says nothing, so there it is the port.
    """
    return parts[-1:] if parts[0].isdigit() else parts[:1]


def _strip_shared_parts(parts: list[list[str]]) -> list[list[str]]:
    shared = set(parts[0]).intersection(*parts)
    return [[part for part in each if part not in shared] or each[:1] for each in parts]


def _trimmed(labels: list[str]) -> list[str]:
    """Return the names, less the words that they all begin or end with."""
    start = re.sub(r"[^-_]*$", "", _shared_start(labels))
    end = re.sub(r"[^-_]*$", "", _shared_start([label[::-1] for label in labels]))
    return [label[len(start) : len(label) - len(end)] or label for label in labels]


def _shared_start(labels: list[str]) -> str:
    pairs = zip(min(labels), max(labels), strict=False)
    return "".join(first for first, _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))


def _cut(label: str) -> str:
    half = LONGEST // 2
    return label if len(label) <= LONGEST else f"{label[: half - 1]}~{label[-half:]}"


def _numbered_if_alike(labels: list[str]) -> list[str]:
    counts = Counter(labels)
    return [
        label if counts[label] == 1 else f"{label[: LONGEST - len(str(number)) - 1]}#{number}"
        for number, label in enumerate(labels, start=1)
    ]


def of_graph(graph: str, default_graph: str) -> str:
    """Return the tenant's name for its main graph, and any other graph's own name."""
    tenant = tenant_of(graph, default_graph)
    return tenant if tenant and tenant_graph(tenant, default_graph) == graph else graph


def with_tenants(words: str) -> str:
    """Return a message with each tenant's main graph under the tenant's name. Its commands stay as they are."""
    return "".join(_MAIN_GRAPH.sub(r"\1", part) if isinstance(part, str) else str(part) for part in split(words))
