"""The ways in which a shard can lose data. The fleet's record stores these."""

import enum


class Cause(enum.StrEnum):
    NEW_DISK = "new disk"
    OLDER_DISK = "older disk"
    EMPTIED = "emptied"  # every tenant's graph on it is gone or empty
    EVICTED = "evicted"
    DROPPED = "dropped"  # it left the list, and nothing moved its graphs
    UNEXPLAINED = "unexplained"  # the operator has begun to restore it, or fleetctl 0.3.0 found the loss

    @property
    def words(self) -> str:
        """Return the words that follow the shard's name."""
        return _WORDS[self]


_WORDS = {
    Cause.NEW_DISK: "has lost its graphs, as it has come back without its own disk",
    Cause.OLDER_DISK: "has lost its latest writes, as it has an older copy of its disk, or could not write to it",
    Cause.EMPTIED: "has lost its graphs: every tenant's graph that it had is gone or empty",
    Cause.EVICTED: "has evicted data, which its engine then erases",
    Cause.DROPPED: "has left the list of shards, and its graphs were not moved",
    Cause.UNEXPLAINED: "has lost its graphs, and no restore of it has finished",
}
