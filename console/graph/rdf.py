"""RDF predicates with several literal values. Pure.

Every engine keeps the first value in the subject's node. 2.27 keeps the others there too, under `VALUES`, while 2.23
keeps them in a store that no export holds. We *fold* those into the node as 2.27 would, so that they are compared,
archived and merged like any other property, and take them out again to write to 2.23.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import msgpack

from probes.engine import snapshot
from probes.engine.snapshot import Snapshot

VALUES = "__rdf_multivalue_literals"
WORD = b"__named_graph__:"  # the start of a node that the engine adds to any graph that is given triples
Cell = dict[str, str]  # a literal: its value, its datatype and any language

_STRING = "http://www.w3.org/2001/XMLSchema#string"
_LANGUAGE_STRING = "http://www.w3.org/1999/02/22-rdf-syntax-ns#langString"
_LITERAL_TRIPLE = re.compile(r'(\S+) <([^>]*)> "(.*)"(?:@(\S+)|\^\^<([^>]*)>)? \.')
_ESCAPES = {"t": "\t", "b": "\b", "n": "\n", "r": "\r", "f": "\f"}


def fold(rows: Snapshot, ntriples: str) -> tuple[bool, list[str]]:
    """Add to the nodes the values that they lack. Return whether there were any, and the subjects with no node."""
    folded = False
    without_a_node = []
    for subject, predicates in _literals(ntriples).items():
        if subject not in rows.nodes:
            without_a_node.append(subject)
            continue
        fields = snapshot.fields(rows.nodes[subject])
        others = {name: _beyond_the_first(cells, fields.get(name)) for name, cells in predicates.items()}
        if any(others.values()):
            values = fields.setdefault(VALUES, {})
            for name, cells in others.items():
                if cells:
                    values.setdefault(name, []).extend(cells)
            rows.nodes[subject] = snapshot.canonical(msgpack.packb(fields))
            folded = True
    return folded, without_a_node


def _beyond_the_first(cells: list[Cell], in_the_node: object) -> list[Cell]:
    """The engine writes a node's own value before the others."""
    own = in_the_node.get("value") if isinstance(in_the_node, dict) else in_the_node
    is_first = own is not None and str(own).lower() == cells[0]["value"].lower()
    return cells[1:] if is_first else cells


def _literals(ntriples: str) -> dict[str, dict[str, list[Cell]]]:
    found: dict[str, dict[str, list[Cell]]] = {}
    for line in ntriples.split("\n"):
        match = _LITERAL_TRIPLE.fullmatch(line)
        if match is None:
            continue
        subject, predicate, text, language, datatype = match.groups()
        cell = {"datatype": datatype or _STRING, "value": _unescape(text)}
        if language:
            cell |= {"datatype": _LANGUAGE_STRING, "lang": language}
        found.setdefault(subject, {}).setdefault(predicate, []).append(cell)
    return found


def _unescape(text: str) -> str:
    def character(match: re.Match[str]) -> str:
        code = match[1]
        return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPES.get(code, code)

    return re.sub(r"\\(u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8}|.)", character, text)


def as_nodes(ntriples: str) -> dict[str, bytes]:
    """Return each subject as a node that holds only these values, all folded."""
    return {subject: msgpack.packb({VALUES: values}) for subject, values in _literals(ntriples).items()}


def has_values_of(whole: bytes, part: bytes) -> bool:
    """Return whether one node has all the folded values of another."""
    held = snapshot.fields(whole).get(VALUES, {})
    return not any(_without(cells, held.get(name, ())) for name, cells in snapshot.fields(part)[VALUES].items())


def _without(cells: Iterable[Cell], others: Iterable[Cell]) -> list[Cell]:
    remaining = list(cells)
    for cell in others:
        if cell in remaining:
            remaining.remove(cell)
    return remaining


def is_rdf(rows: Snapshot) -> bool:
    return any(node.startswith(WORD.decode()) for node in rows.nodes)


def is_folded(properties: bytes) -> bool:
    return VALUES.encode() in properties and isinstance(snapshot.fields(properties).get(VALUES), dict)


def any_folded(rows: Snapshot) -> bool:
    return any(map(is_folded, rows.nodes.values()))


def can_be_read_back(rows: Snapshot) -> bool:
    """2.23 gives no triples at all for a graph with an edge that has no type. There the values stay folded."""
    return all(isinstance(snapshot.fields(properties).get("type"), str) for _, _, properties in rows.edges)


def unfolded(properties: bytes) -> bytes:
    if not is_folded(properties):
        return properties
    fields = snapshot.fields(properties)
    del fields[VALUES]
    packed: bytes = msgpack.packb(fields)
    return packed


def to_add(subject: str, properties: bytes, present: bytes = b"") -> Iterator[str]:
    """Yield triples that put a node's folded values in 2.23's store, less those that its `present` properties have.

    The engine puts each predicate's first value in the node, which must be written again afterwards. So that one is
    only a placeholder.
    """
    already: Mapping[str, Any] = snapshot.fields(present).get(VALUES, {})
    for predicate, cells in snapshot.fields(properties)[VALUES].items():
        missing = _without(cells, already.get(predicate, ()))
        for literal in ['""', *map(_literal, missing)]:
            yield f"{subject} <{predicate}> {literal} .\n"


def _literal(cell: Cell) -> str:
    text = re.sub(r'["\\\x00-\x1f]', lambda match: f"\\u{ord(match[0]):04X}", cell["value"])
    return f'"{text}"@{cell["lang"]}' if cell.get("lang") else f'"{text}"^^<{cell["datatype"]}>'
