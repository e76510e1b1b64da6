"""What the rules decide about one graph. `change/` overwrites, deletes or merges only with a `Verdict` in hand."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass

from console.graph.move import End


class Action(enum.StrEnum):
    KEEP = "keep"  # change nothing
    CONFIRM = "confirm"  # the copies are equal: see that the target has it on disk
    LOAD = "load"  # put the source's content on the target, over whatever is there
    MERGE = "merge"  # give one copy the changes that the other has
    DROP = "drop"  # delete the target's copy
    DELETE = "delete"  # delete the source's copy
    PROMOTE = "promote"  # the target's copy is the only one: see that it is on disk, and say so
    WRITE_OFF = "write off"  # no shard that is left holds it: say so

    @property
    def destroys(self) -> End | None:
        """Return the copy that it overwrites or deletes."""
        return {Action.LOAD: End.TARGET, Action.DROP: End.TARGET, Action.DELETE: End.SOURCE}.get(self)


class SetAside(enum.StrEnum):
    """Change nothing, and ask the operator."""

    NEEDS_MERGE = "needs a merge"
    CONFLICTS = "has conflicts"
    WHICH_LIST = "which list?"
    BOTH_COPIES_GONE = "both copies are gone"
    TARGET_IS_LOST = "the target is lost"
    SOURCE_IS_LOST = "the source is lost"


@dataclass(frozen=True, slots=True)
class Verdict:
    """Only `rules/` makes one."""

    action: Action | SetAside
    end: End | None  # the copy that may be changed, if any
    why: str  # a sentence
    seen: Mapping[str, str]  # all that the rule was told, in words

    @property
    def destroys(self) -> bool:
        return isinstance(self.action, Action) and self.action.destroys is not None
