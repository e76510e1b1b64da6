"""Starting a relay: for the first time, which begins its plan; or again, on the routes that it had synced."""

import contextlib
import os
import resource
from collections.abc import Callable
from pathlib import Path

from console.change import replicated_journal
from console.change.session import Session, survey
from console.rebalance import dialling
from console.rebalance.clients import require_this_fleet
from console.rebalance.mover import Mover, open_mover
from console.rebalance.plan import Plan
from console.rebalance.relay.client import Engines
from console.rebalance.relay.listener import require_reachable
from console.rebalance.relay.relayed_graphs import RelayedGraphs
from console.rebalance.relay.router import Router
from console.rebalance.relay.server import Server
from console.rules.consent import Consent
from console.settings.access import Access
from console.store import audit, open_plans, relay_status
from console.store.journal import Journal
from console.store.relay_status import Relay
from console.store.routes import Routes
from console.store.stage import PlanPhase, RelayPlace
from console.support import files, text
from console.support.command import Command
from probes import endpoints, errors, tasks
from probes.engine.auth import Credentials
from probes.errors import FleetError, InputError
from probes.placement import version_tuple

_MOST_FILES = 1 << 17


def require_classic(opened: Session) -> None:
    signed = [name for name, shard in opened.shards.items() if shard.client.signed]
    if signed:
        raise FleetError(
            f"refused: {text.some(signed)} runs a signed engine, whose requests can name their server and end their "
            "TLS there, so no relay can stand in for it",
            "Use the paused way: copy, cutover and cleanup.",
        )


def why_none_is_needed(state_dir: Path, plan: Plan) -> str | None:
    """Return why a relay must not start, as after a reboot, if its engine has taken the address back."""
    folder = open_plans.folder(state_dir, plan.id)
    stage = Journal(folder).load().stage
    if stage.relayed and Routes(folder).load().handed_over:
        progress = "This plan is finished" if stage.closed else "This plan's relay has finished its work"
        return f"{progress}, and the engine has the relay's address. No relay was started, and none is needed."
    return None


async def serve(
    access: Access,
    plan: Plan,
    path: Path,
    listen: str | None,
    ready: Callable[[Relay], None],
    consent: Consent | None = None,
) -> None:
    access.settings.require_writable()
    require_this_fleet(access.settings, plan)
    access, undialled = access.dialling(plan.dial), access
    folder = open_plans.folder(access.settings.state_dir, plan.id)
    async with survey(access, plan.shards) as answering:
        require_classic(answering)
        relayed = RelayedGraphs(plan)
        engines = _engines(answering, plan, relayed.name, listen or relayed.name)
        await require_reachable(listen or relayed.name)
        stage = (await replicated_journal.look_up(answering, plan.id)).stage
        secret = "" if await _any_token_will_do(answering) else access.credentials.secret
    with relay_status.running(folder):
        routes = Routes(folder)
        if not (routes.path.exists() and stage.relayed):
            _require_an_answer(answering, relayed.name)
            await _begin(
                access, plan, path, routes, RelayPlace(relayed.name, audit.operator(), listen or relayed.name), consent
            )
        about = Relay(plan.id, str(path.absolute()), relayed.name, listen or relayed.name, plan.shards, os.getpid())
        with contextlib.suppress(files.DiskError):  # a full disk must not keep clients from their graphs
            audit.write(access.settings, "rebalance relay", "started", plan=plan.id, listen=about.listen)
        _allow_many_connections()
        with routes:
            try:
                await Server(folder, Router(relayed, routes, secret), engines, about).run(ready)
            finally:
                await tasks.to_the_end(_sign_off(undialled, plan, relayed.name))


async def _sign_off(access: Access, plan: Plan, name: str) -> None:
    """Once the plan is over and an engine has the name, no account needs to know of this relay any more."""
    with contextlib.suppress(FleetError):
        folder = open_plans.folder(access.settings.state_dir, plan.id)
        if not open_plans.is_open(folder) and await dialling.engine_answers(
            access, access.settings.dial.get(name, name)
        ):
            await forget_the_relay(access, plan)


async def forget_the_relay(access: Access, plan: Plan) -> None:
    """A finished plan's witnesses stay on the shards only to tell of its relay."""
    async with survey(access, plan.shards) as answering:
        stage = (await replicated_journal.look_up(answering, plan.id)).stage
        if stage.closed and not stage.lost:
            await replicated_journal.remove_witnesses(answering, plan.id)


def _engines(answering: Session, plan: Plan, name: str, listen: str) -> Engines:
    dial = answering.access.settings.dial
    addresses = {shard: endpoints.address(dial.get(shard, shard)) for shard in plan.shards}
    if addresses[name] in (endpoints.address(name), endpoints.address(listen)):
        again = f"--dial {text.quote(name + '=ADDRESS')}"
        cause = f"the relay is to take the name {name}, so its engine needs another address"
        raise InputError(cause, f"Start the engine at a private one, and make the plan with {again}.")
    if endpoints.address(listen).tls or any(address.tls for address in addresses.values()):
        raise InputError("the relay does not speak TLS", "Give tcp:// or unix:// addresses.")
    for error in answering.why_unusable.values():
        if isinstance(error, errors.AuthError):  # with that secret we would turn every client away
            raise error
    versions = [version_tuple(shard.client.version) for shard in answering.shards.values()]
    return Engines(addresses, answer_in_order=min(versions, default=()) < (2, 23))


async def _any_token_will_do(answering: Session) -> bool:
    """Engines with no secret take any token, and so must we."""
    for shard in answering.shards.values():
        async with shard.client.another() as stranger:
            stranger.credentials = Credentials()
            try:
                await stranger.call("Ping")
            except FleetError:
                return False
    return bool(answering.shards)


def _require_an_answer(answering: Session, name: str) -> None:
    if name in answering.why_unusable:
        behind = answering.access.settings.dial[name]
        raise FleetError(f"no engine answers at {behind}: {answering.why_unusable[name].cause}", f"Start {name} there.")


async def _begin(
    access: Access, plan: Plan, path: Path, routes: Routes, place: RelayPlace, consent: Consent | None
) -> None:
    async with open_mover(Mover, access, plan, path, consent=consent) as opened, opened.operation("relay") as running:
        require_classic(opened.session)
        stage = opened.journal.stage
        if stage.phase is PlanPhase.DONE:
            raise FleetError("this plan is finished", "There is nothing for a relay to do.")
        if stage.cut_over or stage.switch or stage.paused:
            cutover = Command("rebalance", "cutover", path)
            raise FleetError(
                f"refused: some graphs may be live on their targets, and no routes in {routes.path.parent} say which",
                "Start the relay with the state folder that it had. If that is lost, or the plan was cut over with "
                f"the writers paused, pause them and run {cutover}.",
            )
        if stage.relayed and not stage.closed:
            abort = Command("rebalance", "abort", path)
            raise FleetError(
                "refused: another user or host has started this plan's relay, and a second would serve old copies",
                f"Run this as that user, on that host. If that host is gone for good, run {abort}, which is safe as no "
                "graph has changed shards. Then run this again.",
            )
        routes.path.unlink(missing_ok=True)
        await opened.begin(running)
        await opened.advance(phase=PlanPhase.RELAYING, relayed=True, relay=place)


def _allow_many_connections() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
