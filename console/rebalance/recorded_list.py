"""Keeping the fleet's record in step with a plan: which shards are the fleet's, and which of its lists is in force."""

from dataclasses import replace

from console.change.session import Session
from console.rebalance.plan import Plan
from console.record import lists
from console.rules.situation import Step
from console.store.stage import Clients, PlanPhase, Stage
from console.support.command import Command
from probes.errors import FleetError


def list_in_use(plan: Plan, stage: Stage) -> tuple[str, ...]:
    """Return the list that leads to the live copy of every graph. In a live move, that is the one with the relay."""
    if not stage.relayed:
        return plan.new if stage.cut_over else plan.old
    is_moving = stage.phase in (PlanPhase.MOVING, PlanPhase.ABORTING)
    return plan.new if stage.phase.is_past_cutover or (is_moving and not plan.removed) else plan.old


class RecordedList:
    def __init__(self, plan: Plan, session: Session) -> None:
        self._plan, self._session, self._keeper = plan, session, session.record
        self._in_use: tuple[str, ...] | None = None  # by the plan's stage, when it was last followed

    async def begin(self, stage: Stage) -> None:
        """Call this before a step changes anything. `stage` is as the step found it."""
        plan, keeper = self._plan, self._keeper
        in_force, has_begun = keeper.record.in_force.shards, stage.phase not in (PlanPhase.PLANNED, PlanPhase.ABORTED)
        is_vouched_for = set(in_force) == set(plan.new) and self._session.consent.clients
        if plan.list_changes and keeper.record.has_retired(plan.old) and not (has_begun or is_vouched_for):
            again = f"run {Command('adopt')} with that list, and then run this again"
            consent = self._session.consent
            go_on = replace(consent, clients=Clients.NEW).as_command()
            leads_there = set(in_force) == set(plan.new) and Step.CUTOVER in go_on.words[:2]
            raise FleetError(
                "refused: the fleet has left the list that this plan starts from. Nothing was changed",
                f"Make a new plan, with today's list. {lists.how_to_update(in_force, again)}"
                + f" If clients use that list, and this plan's graphs have yet to reach it, run {go_on}." * leads_there,
            )
        keeper.begin(list_in_use(plan, stage), gone=self._session.gone_for_good)
        await keeper.join(self._session.shards)
        keeper.carry_over_losses(self._session.access.settings.backup_dir)
        keeper.note_losses()
        keeper.note_listings()
        self._in_use = list_in_use(plan, stage)
        missed_a_change = not stage.phase.finished and set(in_force) in (set(plan.old), set(plan.new))
        if missed_a_change:  # as when the last run was killed just after its cutover
            self._put_in_force(self._in_use)
        if keeper.lacks_a_disk or self._session.action != "rebalance cutover":  # for which writers are waiting
            await keeper.write()

    def follow(self, stage: Stage) -> bool:
        """Call this whenever the stage has moved on. Return whether the list in force has changed."""
        before, self._in_use = self._in_use, list_in_use(self._plan, stage)
        has_changed = before is not None and set(before) != set(self._in_use)
        if before and has_changed:
            if not any(set(each.shards) == set(before) for each in self._keeper.record.lists):
                self._put_in_force(before)  # so that it counts as retired
            self._put_in_force(self._in_use)
        if stage.phase.finished and before:
            self._keeper.release(self._plan.shards)
        return has_changed

    def _put_in_force(self, shards: tuple[str, ...]) -> None:
        """A shard that leaves the list is owed a restore if it is lost, or was dropped by hand before this plan."""
        record, plan, lost = self._keeper.record, self._plan, self._session.gone_for_good
        leaving = set(record.in_force.shards) - set(shards)
        dropped_by_hand = leaving - set(plan.shards) if record.fleet else set()
        self._keeper.put_in_force(shards, dropped=sorted(leaving.intersection(lost) | dropped_by_hand))

    def record_moved_graphs(self) -> None:
        """Call this at the plan's end. A graph that has been backed up must still be known as such on its new shard."""
        keeper = self._keeper
        saved = frozenset().union(*(keeper.view.saved(address) or () for address in self._session.shards))
        for address, shard in self._session.shards.items():
            if saved:
                keeper.note_saved(address, saved & shard.graphs.keys())
        keeper.note_listings()
