"""What has happened to a shard since we copied a graph, which decides how far its copy can be believed."""

import enum


class Health(enum.StrEnum):
    """What has happened to a shard, from the best to the worst."""

    INTACT = "intact"  # every change since is a client's doing
    RELOADED = "reloaded"  # restarted, with all that we had seen on disk. It may have failed to load some of that
    RESUMED = "resumed"  # the same, on an engine whose crash can also drop a node's fields
    UNWITNESSED = "unwitnessed"  # no witness was there to tell
    RESTARTED = "restarted"  # and may have lost writes that we had seen
    DECAYED = "decayed"  # its copy has changed as the engine's decay sweep changes one
    EMPTIED = "emptied"  # we deleted its copy, or were about to
    ROLLED_BACK = "rolled back"  # its disk is an older one
    REPLACED = "replaced"  # its disk is empty, or older than the plan
    LOST = "lost"  # gone for good, on the operator's word

    @property
    def lost_its_disk(self) -> bool:
        return self in (Health.ROLLED_BACK, Health.REPLACED, Health.LOST)

    @property
    def is_damage(self) -> bool:
        """Return whether this is damage, and not our own doing."""
        return self not in (Health.INTACT, Health.EMPTIED)

    @property
    def words(self) -> str:
        """Return the words that follow the shard's name."""
        return _WORDS[self]


_RANK = {health: rank for rank, health in enumerate(Health)}
_WORDS = {
    Health.INTACT: "is intact",
    Health.RELOADED: "has restarted",
    Health.RESUMED: "has restarted",
    Health.UNWITNESSED: "may have lost data before fleetctl began to watch it for this move",
    Health.RESTARTED: "has restarted, and lost what it had not yet saved to its disk",
    Health.DECAYED: "has had its copy changed by its decay sweep",
    Health.EMPTIED: "has had its copy deleted by fleetctl",
    Health.ROLLED_BACK: "has gone back to an older disk",
    Health.REPLACED: "came back with an empty or older disk",
    Health.LOST: "is gone for good",
}


def worst(first: Health, second: Health) -> Health:
    return max(first, second, key=_RANK.__getitem__)
