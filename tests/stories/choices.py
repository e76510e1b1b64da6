"""Which value must win a conflict.

It is worked out from what the operator typed and what each shard held, and never by asking the merge that is on test.
"""

import itertools

from probes.placement import Placement
from tests.stories.world import values_in


class Choices:
    def __init__(self, story):
        self._story, self._world = story, story.world
        self._preferred = {}  # by graph, the side that the running command lets win
        self._owners = None  # the placement of a running repair
        self.beaten_by = {}  # each value that lost, and the values that beat it. None stands for a removal
        self.winners = set()
        self.may_lack_ancestors = False  # the account that runs the commands may not have them
        self._gone_since_winning = set()  # by a client's doing, or with a disk

    def begin_command(self, words, shell):
        pairs = (value.split("=") for flag, value in itertools.pairwise(words) if flag == "--prefer")
        self._preferred = dict(pairs)
        self._owners = Placement(shell) if words[0] == "repair" else None
        self.weigh()

    def end_command(self, words):
        self.may_lack_ancestors |= words[0] == "repair" or "abort" in words[1:2]  # either can end a plan
        self._preferred, self._owners = {}, None

    def weigh(self, gone=frozenset()):
        """Call whenever a client or a failure has changed a shard, with the values that this took away."""
        self._gone_since_winning |= gone & self.winners
        if not (self._preferred or self._owners):
            return
        held = {name: values_in(self._world.fleet.shards[name].store) for name in self._world.alive}
        for graph in self._world.graphs:
            copies = {name: {value for value in values if value.graph == graph} for name, values in held.items()}
            for winner, loser in self._sides(graph):
                if winner in copies and loser in copies:
                    winning, losing = copies[winner], copies[loser]
                    self._note(winning - losing, losing - winning, was_asked=graph in self._preferred)

    def _sides(self, graph):
        """Pairs of shards: the one whose values win, and one whose values lose."""
        side = self._preferred.get(graph)
        if self._owners:  # where it is told nothing, a repair lets the owner win
            owner = self._owners.owner(graph)
            pairs = [(owner, stray) for stray in self._story.everyone if stray != owner]
            return [pair[::-1] for pair in pairs] if side == "stray" else pairs
        ends = (Placement(self._story.old).owner(graph), Placement(self._story.new).owner(graph))
        return {"source": [ends], "target": [ends[::-1]], None: []}[side]

    def _note(self, winning, losing, *, was_asked):
        # A value that a client has replaced is in no conflict, unless nothing shows any more that it is the older.
        order_is_in_doubt = self.may_lack_ancestors or (was_asked and self._world.damaged)
        if not order_is_in_doubt:
            winning = winning - self._world.removed.keys()
        if was_asked:
            self.winners |= winning
        for value in losing:
            rivals = {rival for rival in winning if rival.row == value.row and value.row[0] != "edges"}
            if rivals:
                self.beaten_by.setdefault(value, set()).update(rivals)
                self.winners |= rivals
            elif was_asked and self._world.was_ever_removed(value):
                self.beaten_by.setdefault(value, set()).add(None)

    def excuses_the_loss_of(self, value, at_home, but=frozenset()):
        """Only if it lost a conflict, and what beat it is there in its place, or has itself gone for a good reason."""
        return any(
            rival is None
            or rival in at_home
            or rival in self._gone_since_winning
            or self.excuses_the_loss_of(rival, at_home, but | {value})
            for rival in self.beaten_by.get(value, set()) - but
        )
