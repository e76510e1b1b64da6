"""The steps of a rebalance that has a relay: live, and an abort that moves graphs back the same way."""

from console.graph.move import End, Move
from console.rebalance import dialling
from console.rebalance.clients import gateway_side
from console.rebalance.live.copies import LiveCopies
from console.rebalance.live.migration import Migration, MigrationParts, Pace
from console.rebalance.mover import Mover, wrong_step
from console.rebalance.relay import control, start
from console.rebalance.relay.relayed_graphs import RelayedGraphs
from console.rules.situation import LIVE, Step
from console.rules.transitions import LIVE_ABORT, TRANSITIONS, may_run
from console.store import relay_status
from console.store.routes import Routes
from console.store.stage import Clients
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome
from console.support.reason import Remedy, RemedyKind
from probes.errors import FleetError


class LiveMover(Mover):
    IS_LIVE = True

    async def live(self, pace: Pace) -> Outcome:
        async with self._step(LIVE) as step:
            if not may_run(LIVE, self.journal.stage.phase):
                return await self._nothing_to_do(step, "Every graph has moved already.")
            relayed, outcome = await self._require_a_relay(), step.outcome
            await self._require_clients_at_the_relay(relayed)
            self.plan.require_nothing_left_behind(self._consent)
            await self._begin_step(step)
            await self.advance(phase=TRANSITIONS[LIVE].during)
            outcome.changed = await self._bring(End.TARGET, relayed, pace, outcome)
            if outcome.ok:  # what an earlier abort had begun to copy back
                await self._copies().drop(self._going_back(), outcome.within(LIVE))
            if outcome.ok:
                await self.advance(phase=TRANSITIONS[LIVE].after, cut_over=True)
        return outcome

    async def abort_live(self, pace: Pace) -> Outcome:
        async with self._step(Step.ABORT) as step:
            self._require_no_cleanup()
            relayed, outcome = await self._require_a_relay(), step.outcome
            if not self._routes().all_at(End.SOURCE):
                await self._require_clients_at_the_relay(relayed)
                await self._require_none_has_left(relayed)
            await self._begin_step(step)
            await self.advance(phase=TRANSITIONS[LIVE_ABORT].during)
            brought_back = await self._bring(End.SOURCE, relayed, pace, outcome)
            if brought_back:
                outcome.notes.append(f"{text.plural(brought_back, 'graph')} moved back, with every write.")
            if outcome.ok:
                came_back = self._going_back()
                await self._copies().delete_left_behind(came_back, outcome)
                await self._copies().drop([move for move in self._moves() if move.reversed() not in came_back], outcome)
            if outcome.ok:
                await self.advance(phase=TRANSITIONS[LIVE_ABORT].after, cut_over=False)
        return outcome

    def _require_no_cleanup(self) -> None:
        if not may_run(LIVE_ABORT, self.journal.stage.phase):
            back = Command("rebalance", "plan", "--to", ",".join(self.plan.old), "-o", "back.json")
            advice = (
                f"It is too late to abort. Finish the move with {self._command(Step.CLEANUP)}, which says how to take "
                f"the relay away. To undo the move after that, run {back}."
            )
            raise FleetError("refused: cleanup has begun, so clients may have left the relay", advice)

    def _routes(self) -> Routes:
        return Routes(self.journal.path.parent).load()

    def _copies(self) -> LiveCopies:
        return LiveCopies(self.plan, self.path, self.session, self.journal)

    def _going_back(self) -> list[Move]:
        recorded = self.journal.records.items()
        return [move for move, record in recorded if not self.plan.is_forward(move) and not record.is_blank]

    async def _bring(self, goal: End, relayed: RelayedGraphs, pace: Pace, outcome: Outcome) -> int:
        """Return how many graphs were rerouted."""

        async def before_first_reroute() -> None:
            if not self.journal.stage.cut_over:
                await self.advance(cut_over=True)

        merge = self._command(Step.CLEANUP if goal is End.TARGET else Step.ABORT, "--merge")
        async with control.connect(self.journal.path.parent) as relay:
            parts = MigrationParts(
                relayed, relay, self.session, self.journal, self._copies(), before_first_reroute, merge
            )
            migration = Migration(parts, goal, pace)
            await migration.run(outcome)
            await relay.publish()
            _, strangers, stalled = await relay.observations()
        for move, record in list(self.journal.records.items()):
            why = outcome.set_aside.get(move.graph), outcome.reasons.get(move.graph)
            self.journal.note(move, record.as_set_aside(*why, wants_merge=record.wants_merge))
        await self.journal.advance()
        if migration.holds_s:
            holds = sorted(migration.holds_s)
            outcome.held_s = {"median": holds[len(holds) // 2], "p99": holds[len(holds) * 99 // 100], "most": holds[-1]}
            median, longest = text.duration(outcome.held_s["median"]), text.duration(holds[-1])
            outcome.notes.append(f"Each graph's writes were held for a median {median}, and at most {longest}.")
        outcome.notes += [f"The client at {client} {what}." for client, what in stalled.items()]
        routes = self._routes()
        followed = sorted(routes.followed & routes.feeds.keys())
        if followed:
            outcome.notes.append(
                f"Clients follow the change feed of {text.some(followed)}. It has no gap while they go through the "
                "relay. Restart them when they stop doing so, or they will miss changes and get no error."
            )
        if strangers:
            outcome.notes.append(
                f"Clients wrote {text.some(strangers)} to {relayed.name}, where this plan's lists do not place them. "
                "They stay on its engine. Check that the clients' affinity groups are the context's."
            )
        return migration.rerouted

    async def _require_a_relay(self) -> RelayedGraphs:
        start.require_classic(self.session)
        relayed = RelayedGraphs(self.plan)
        if self.session.gone_for_good:
            abort = self._command(Step.ABORT, "--clients", Clients.OLD, "--merge")
            raise FleetError(
                f"refused: nothing moves live without {text.some(self.session.gone_for_good)}",
                f"Pause the writers and stop the relay. Then go on with {self._command(Step.CUTOVER)}, or back with "
                f"{abort}.",
            )
        if not (relay_status.is_running(self.journal.path.parent) and self.journal.stage.relayed):
            relay = Command("rebalance", "relay", self.path)
            raise FleetError(
                "this plan has no relay running on this host and account",
                f"Run this where its relay is; or start one with {relay}, and leave it running.",
            )
        async with control.connect(self.journal.path.parent) as channel:
            await channel.watch(End.TARGET)  # which it refuses if it is leaving
        if any(self.session.same_process(move) for move in self._moves()):
            cause = f"refused: the address dialled for {relayed.name} is another shard's engine"
            raise FleetError(cause, "Stop the relay, abort, and plan again with the right --dial.")
        return relayed

    async def _require_none_has_left(self, relayed: RelayedGraphs) -> None:
        """Once every graph has moved, clients are free to go straight to the targets."""
        if self._consent.clients or not self.journal.stage.phase.is_past_cutover:
            return
        settings, side = self.access.settings, Clients.OLD if relayed.is_removal else Clients.NEW
        again = Remedy(RemedyKind.RUN, Step.ABORT, side)
        advice = f"Once every client goes through the relay again, run {self._command_for(again)}."
        gateway_vouches = await gateway_side(self.access, self.plan, required=False) is side
        if relayed.is_removal and set(settings.endpoints) == set(self.plan.new) and not gateway_vouches:
            origin = settings.origins.get("endpoints", "the settings")
            raise wrong_step(
                f"refused: the list in {origin} is the new one, so clients may have left the relay", advice, again
            )
        if relayed.name in self.plan.dial and await dialling.engine_answers(self.access, relayed.name):
            raise wrong_step(f"refused: {relayed.name} leads to an engine, and no longer to the relay", advice, again)

    async def _require_clients_at_the_relay(self, relayed: RelayedGraphs) -> None:
        wanted, shards = (Clients.OLD, self.plan.old) if relayed.is_removal else (Clients.NEW, self.plan.new)
        said = await gateway_side(self.access, self.plan, required=False), self._consent.clients
        if any(side not in (None, wanted) for side in said):
            who = "the gateway uses" if said[0] not in (None, wanted) else "clients use"
            cause = f"refused: {who} the list without {relayed.name}, so writes go past the relay"
            raise FleetError(cause, f"Roll every client onto {','.join(shards)} first.")
