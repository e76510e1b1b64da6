"""Engine 2.23 can lose data by itself, under three of its settings. A shard that is proved to do so is *unfit*.

fleetctl moves, merges, checkpoints and loads nothing there, until its engine has been restarted without the setting.
"""

import enum
from collections.abc import Collection

from probes.errors import FleetError

KILL_AND_RESTART = (
    "stop that engine with kill -9 before its next checkpoint, which would erase them. A clean stop makes one"
)
COST_OF_A_KILL = (
    "On engines up to 2.23, kill -9 loses the batches, Cypher writes and embeddings of every graph on that shard since "
    "its last checkpoint, and undoes deletions made in those ways."
)


class Proof(enum.Enum):
    """What shows a shard to be unfit, and how its engine must be started again."""

    EVICTS = (
        "has evicted nodes under its memory budget",
        "with a larger EPISTEMIC_GRAPH_MEMORY_BUDGET, and EPISTEMIC_GRAPH_TENANT_BUDGET if that is set",
    )
    OFFLOADS = ("offloads idle graphs", "without EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS")
    UNLOADS = (
        "keeps only some of its graphs loaded, and loses the latest writes of each one that it unloads",
        "without EPISTEMIC_GRAPH_MAX_RESIDENT_GRAPHS",
    )

    @property
    def hides_nodes(self) -> bool:
        """Return whether the export of a loaded graph may lack some."""
        return self is not Proof.UNLOADS


class Unfit(FleetError):
    def __init__(self, shard: str, proofs: Collection[Proof]) -> None:
        found = [proof.value for proof in Proof if proof in proofs]
        start = f"Start it again on the same persist folder, {', and '.join(setting for _, setting in found)}."
        if any(proof.hides_nodes for proof in proofs):
            advice = (
                f"Its exports may lack nodes that are still on its disk. To keep those, {KILL_AND_RESTART}. {start} "
                f"Restore from a backup any that it has already erased. Then run this again. {COST_OF_A_KILL}"
            )
        else:
            advice = (
                f"Stop its engine cleanly, and not by kill -9, so that it saves first. {start} Then run this again."
            )
        super().__init__(
            f"refused: {shard} {', and '.join(what for what, _ in found)}. "
            "fleetctl moves, merges, checkpoints and loads nothing on a shard that is losing data by itself",
            advice,
        )
