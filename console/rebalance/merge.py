"""What a live graph lacks of another copy. Pure, and it never takes anything away from the live one."""

from collections import Counter
from dataclasses import dataclass

from probes.engine.snapshot import Edge, Snapshot, canonical


@dataclass(frozen=True)
class Merge:
    additions: Snapshot
    conflicts: tuple[str, ...]

    def describe(self) -> str:
        added = self.additions
        return f"{len(added.nodes):,} nodes, {len(added.edges):,} edges, {len(added.embeddings):,} embeddings"


def merge(owner: Snapshot, other: Snapshot, ancestor: Snapshot | None = None) -> Merge:
    """Rows of `other` to add to `owner`. What `other` merely kept from the `ancestor` is not brought back.

    Merging again after adding any part of the result gives the rest, so an interrupted merge can be repeated.
    """
    ours, theirs, base = owner.decoded(), other.decoded(), (ancestor or Snapshot()).decoded()
    additions, conflicts = Snapshot(format=owner.format), []
    for node, value in theirs.nodes.items():
        if value in (ours.nodes.get(node), base.nodes.get(node)):
            continue
        if node in ours.nodes:
            conflicts.append(f"node '{node}' differs")
        elif node in base.nodes:
            conflicts.append(f"node '{node}' changed, but the owner removed it")
        else:
            additions.nodes[node] = other.nodes[node]

    present = ours.nodes.keys() | additions.nodes.keys()
    have, had, wanted = Counter(ours.edges), Counter(base.edges), Counter(theirs.edges)
    for source, target, properties in other.edges:
        edge: Edge = (source, target, canonical(properties))
        if wanted[edge] > max(have[edge], had[edge]):
            have[edge] += 1
            if source in present and target in present:
                additions.edges.append((source, target, properties))
            else:
                conflicts.append(f"edge '{source}' to '{target}' is new, but the owner removed an end")

    for node, vector in theirs.embeddings.items():
        if vector in (ours.embeddings.get(node), base.embeddings.get(node)):
            continue
        if node in ours.embeddings or node in base.embeddings or (node in theirs.nodes and node not in present):
            conflicts.append(f"embedding of '{node}' differs")
        else:
            additions.embeddings[node] = vector
    conflicts += [f"{name} differs" for name, value in theirs.extras.items() if ours.extras.get(name) != value]
    return Merge(additions, tuple(conflicts))


def difference(a: Snapshot, b: Snapshot) -> dict[str, dict[str, list[str]]]:
    """For nodes, edges and embeddings: what only A has, what only B has, and what both have with another value."""
    a, b = a.decoded(), b.decoded()

    def keyed(left: dict[str, bytes], right: dict[str, bytes]) -> dict[str, list[str]]:
        return {
            "only_a": sorted(left.keys() - right.keys()),
            "only_b": sorted(right.keys() - left.keys()),
            "changed": sorted(key for key in left.keys() & right.keys() if left[key] != right[key]),
        }

    def spare(left: Snapshot, right: Snapshot) -> list[str]:
        return sorted(f"{edge[0]} -> {edge[1]}" for edge in (Counter(left.edges) - Counter(right.edges)).elements())

    return {
        "nodes": keyed(a.nodes, b.nodes),
        "edges": {"only_a": spare(a, b), "only_b": spare(b, a), "changed": []},
        "embeddings": keyed(a.embeddings, b.embeddings),
        "schema": keyed(*({name: repr(value).encode() for name, value in side.extras.items()} for side in (a, b))),
    }
