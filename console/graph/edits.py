"""Changes to single rows of a graph."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

Row = tuple[str, ...]  # its kind, then its node or its two ends


@dataclass(frozen=True, slots=True)
class PutVector:
    node: str
    vector: bytes

    @property
    def row(self) -> Row:
        return ("vector", self.node)


@dataclass(frozen=True, slots=True)
class PutNode:
    node: str
    properties: bytes

    @property
    def row(self) -> Row:
        return ("node", self.node)


@dataclass(frozen=True, slots=True)
class RemoveNode:
    node: str

    @property
    def row(self) -> Row:
        return ("node", self.node)


@dataclass(frozen=True, slots=True)
class PutEdges:
    source: str
    target: str
    properties: tuple[bytes, ...]  # one for each edge to add
    clear: bool  # first remove those that are there

    @property
    def row(self) -> Row:
        return ("edges", self.source, self.target)


@dataclass(frozen=True, slots=True)
class Attach:
    """A series with points that the owner lacks, or a blob."""

    kind: str
    name: str

    @property
    def row(self) -> Row:
        return (self.kind, self.name)


RowEdit = PutVector | PutNode | RemoveNode | PutEdges
Edit = RowEdit | Attach


def describe(edits: Sequence[Edit]) -> str:
    kinds = Counter(type(edit) for edit in edits)
    links = [edit for edit in edits if isinstance(edit, PutEdges)]
    edges = sum(len(edit.properties) for edit in links)
    words = f"{kinds[PutNode]:,} nodes, {edges:,} edges, {kinds[PutVector]:,} embeddings"
    removals = kinds[RemoveNode] + sum(edit.clear for edit in links)
    if removals:
        words += f", {removals:,} removals"
    if kinds[Attach]:
        words += f", {kinds[Attach]:,} series or blobs"
    return words
