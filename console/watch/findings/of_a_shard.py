"""What can be wrong with one shard. It gets only the first finding that applies, so causes come before symptoms."""

from console.rules import more_room
from console.rules.fullness import Ceiling, Fullness
from console.support import text
from console.support.command import Command, suggesting
from console.watch import tenants
from console.watch.findings.rules import DOCTOR, Effect, Peers, Trouble, is_telling, shard_rule
from console.watch.history import FLAP_WINDOW_S
from console.watch.state import DiskState, Severity, ShardState, ShardStatus
from probes.placement import PlacementMode, tenant_of, version_tuple

_KEEP_IT_LISTED = "Keep it in the list of shards, or its tenants will be sent to empty graphs."
_RATE_LIMIT = "To slow a tenant, set GATEWAY_RATE_LIMIT and GATEWAY_RATE_BURST on the gateway."
_RELIEVE_IT = f"{_RATE_LIMIT} If the host has room, raise EPISTEMIC_GRAPH_MAX_INFLIGHT."
_HOT_FOR_S = 20  # over less, any burst looks hot


@shard_rule(effect=Effect.STALLS, of_many="are down")
def shard_down(shard: ShardStatus, peers: Peers) -> Trouble | None:
    if shard.state is not ShardState.DOWN:
        return None
    if any(relay.name == shard.endpoint and relay.running and relay.leaving for relay in peers.state.relays):
        advice = "Restart its engine at this address, on the same persist folder. Until then the relay holds requests."
        return Trouble(Severity.CRITICAL, "waits for its engine, as its relay has handed the address over", advice)
    if any(relay.name == shard.endpoint and relay.running for relay in peers.state.relays):
        advice = "Restart its engine at its private address, on the same persist folder. Leave the relay running."
        return Trouble(Severity.CRITICAL, "is down behind its relay", advice)
    if shard.dialled and shard.probe and not shard.probe.connected:
        advice = (
            f"If a tunnel should be listening there, open it again. Otherwise restart its engine. {_KEEP_IT_LISTED}"
        )
        return Trouble(Severity.CRITICAL, f"cannot be reached at {shard.dialled}, which we dial for it", advice)
    advice = (
        f"Restart its engine on the same persist folder, which has all that it had saved. {_KEEP_IT_LISTED} "
        f"If its host is gone for good, run {Command('recover', shard.endpoint, '--with', 'NEW')}."
    )
    return Trouble(Severity.CRITICAL, "is down", advice, _restart(shard, peers))


@shard_rule(effect=Effect.STALLS, of_many="do not answer")
def shard_unresponsive(shard: ShardStatus, peers: Peers) -> Trouble | None:
    if shard.state is not ShardState.UNRESPONSIVE:
        return None
    if any(relay.name == shard.endpoint for relay in peers.state.relays):
        advice = (
            "Check whether the relay's process or the engine's is stopped, and restart that one as it was. "
            "Do not put the engine at the relay's address, as that can serve old data."
        )
        return Trouble(Severity.CRITICAL, "does not answer, and a relay stands at its address", advice)
    advice = f"Check its host for a stopped process, swapping or a full disk; then restart it. {_KEEP_IT_LISTED}"
    return Trouble(Severity.CRITICAL, "does not answer", advice, _restart(shard, peers))


@shard_rule(of_many="cannot be reached at the addresses that we dial for them", ours_alone=True)
def dial_failed(shard: ShardStatus, peers: Peers) -> Trouble | None:
    probe = shard.probe
    if not (shard.dialled and probe and probe.state.is_outage and shard.verified and shard.state is ShardState.UNKNOWN):
        return None
    advice = (
        "No address under `dial` answers, so the tunnel has probably dropped, and the engines may be well. "
        "Open it again. If there is no tunnel, check the engines."
    )
    what = f"cannot be reached at {shard.dialled}, which we dial for it"
    return Trouble(Severity.WARNING, what, advice, DOCTOR, (f"we dial {shard.dialled}",))


@shard_rule(effect=Effect.STALLS)
def disk_failing(shard: ShardStatus, peers: Peers) -> Trouble | None:
    if shard.durability.state is DiskState.WRITE_FAILED:
        test = Command("doctor", "--write-test")
        advice = (
            "Free or mend its disk, and run the write test again. If that still fails on 2.23 or later, restart the "
            "engine, which refuses writes until then. Do not restart an earlier one: its writes may be only in memory."
        )
        what = "could not write to its disk when fleetctl last tried, so it is losing or refusing writes"
        return Trouble(Severity.CRITICAL, what, advice, test, (shard.durability.evidence,))
    if shard.durability.state is not DiskState.FAILING:
        return None
    advice = f"Free or mend its disk. Then restart the engine, which refuses until then. {_KEEP_IT_LISTED}"
    what = "cannot use its disk, which is or was full or failing, so it refuses writes"
    return Trouble(Severity.CRITICAL, what, advice, evidence=(shard.durability.evidence,))


@shard_rule(of_many="refuse our credentials", ours_alone=True)
def shard_unauthorized(shard: ShardStatus, peers: Peers) -> Trouble | None:
    if shard.probe is None or shard.state is not ShardState.UNAUTHORIZED:
        return None
    advice = (
        f"{shard.probe.advice} If other shards accept fleetctl's credentials, restart this one with the same secret "
        "and settings as theirs."
    )
    return Trouble(Severity.CRITICAL, f"refuses us: {shard.probe.error}", advice, DOCTOR)


@shard_rule()
def probe_failed(shard: ShardStatus, peers: Peers) -> Trouble | None:
    if shard.probe is None or not shard.verified or shard.state is not ShardState.UNKNOWN:
        return None
    advice = shard.probe.advice or "Check that this is an engine."
    return Trouble(Severity.WARNING, f"cannot be probed: {shard.probe.error}", advice, DOCTOR)


@shard_rule(effect=Effect.STALLS, of_many="answer us, but the gateway cannot reach them")
def gateway_cannot_reach(shard: ShardStatus, peers: Peers) -> Trouble | None:
    answers_us = shard.verified and shard.state is ShardState.UP
    if not answers_us or shard.reachable is not False:
        return None
    advice = "Check the network, DNS and firewall between the gateway's host and this shard."
    return Trouble(Severity.CRITICAL, "answers us, but the gateway cannot reach it", advice)


@shard_rule(of_many="are not saving to their disks")
def disk_not_saving(shard: ShardStatus, peers: Peers) -> Trouble | None:
    if shard.durability.state is not DiskState.NOT_SAVING:
        return None
    what = "is not saving to its disk, so a restart would lose writes that it has acknowledged"
    advice = (
        "Do not restart it. Back it up, as that reads its memory. Then check that it has a persist folder, on a disk "
        f"that has room and is writable. Once it has, run {_save_again(shard)}."
    )
    return Trouble(Severity.CRITICAL, what, advice, _back_up(peers), (shard.durability.evidence,))


@shard_rule()
def disk_partly_saved(shard: ShardStatus, peers: Peers) -> Trouble | None:
    if shard.durability.state is not DiskState.PARTLY_SAVED:
        return None
    what = "could not save to its disk for a while, and the writes of that time may still be only in memory"
    restore = _restore(shard, peers).plus("--merge")
    advice = (
        "Its engine does not save those by itself, so do not restart it. Have it save every graph again. "
        f"If it has restarted already, those writes are gone, and {restore} brings back those that were backed up."
    )
    return Trouble(Severity.CRITICAL, what, advice, _save_again(shard), (shard.durability.evidence,))


@shard_rule(of_many="have no persist folder")
def no_persist_folder(shard: ShardStatus, peers: Peers) -> Trouble | None:
    if shard.durability.state is not DiskState.NO_FOLDER:
        return None
    what = "has no persist folder, so a restart would lose every graph on it"
    advice = "Pause its writers and back it up. Then restart it with --persist-dir, and restore it with --lost."
    return Trouble(Severity.CRITICAL, what, advice, _back_up(peers), (shard.durability.evidence,))


@shard_rule()
def tenant_evicted(shard: ShardStatus, peers: Peers) -> Trouble | None:
    memory = shard.memory
    if not (memory and memory.largest and (memory.evictions or memory.evicted)):
        return None
    whose = f" of {text.some(memory.evicted)}" if memory.evicted else ""
    if memory.has_probably_erased:
        what = f"has evicted data{whose} under its memory budget, and has probably erased some already"
        graphs = [word for graph in memory.evicted for word in ("--graph", graph)]
        restore = Command("snapshot", "restore", _backup_folder(peers), *(graphs or ("--graph", "GRAPH")), "--merge")
        afterwards = f"Then run {restore}, as only a backup has what was erased."
    else:
        what = f"has evicted data{whose} under its memory budget, and its next checkpoint erases that"
        afterwards = f"Then run {Command('status')} again, which says whether a graph must be restored."
    advice = (
        "At once, kill -9 it and start it with a larger EPISTEMIC_GRAPH_MEMORY_BUDGET, or with 0 for none. A clean "
        "stop would checkpoint. The kill loses batches, Cypher writes and embeddings since the last checkpoint. "
        f"{afterwards}"
    )
    evidence = (f"{text.plural(memory.evictions, 'eviction')} since it started",)
    return Trouble(Severity.CRITICAL, what, advice, _list_its_graphs(shard), evidence, memory.evicted)


@shard_rule(effect=Effect.SLOWS)
def breaker_flapping(shard: ShardStatus, peers: Peers) -> Trouble | None:
    if shard.breaker_opens < peers.limits.breaker_flaps:
        return None
    what = f"has a flapping breaker: open {shard.breaker_opens} times in {text.duration(FLAP_WINDOW_S)}"
    return Trouble(Severity.WARNING, what, "Look for a crash loop or a lossy network at this shard.")


@shard_rule(effect=Effect.STALLS, of_many="are up behind an open breaker")
def breaker_open(shard: ShardStatus, peers: Peers) -> Trouble | None:
    if not (shard.breaker and shard.breaker.tripped):
        return None
    advice = "The gateway has stopped calling it after several failures. It tries again with the first call after 15 s."
    if version_tuple(shard.effective_version) < (0, 34):
        advice += " If calls keep failing, restart the gateway, as the client of this engine version never reconnects."
    standing = "is up, but its" if shard.verified else "may be down: its"
    severity = Severity.CRITICAL if shard.calls.failure_rate else Severity.WARNING
    return Trouble(severity, f"{standing} breaker is {shard.breaker}", advice)


@shard_rule(effect=Effect.SLOWS)
def shard_shedding(shard: ShardStatus, peers: Peers) -> Trouble | None:
    if shard.load.busy_rate:
        what = f"is shedding load: {text.rate(shard.load.busy_rate)} BUSY replies/s"
    elif shard.state is ShardState.BUSY:
        what = "is shedding load (BUSY)"
    else:
        return None
    return _overloaded(shard, peers, what, _RELIEVE_IT)


@shard_rule(effect=Effect.SLOWS)
def shard_saturated(shard: ShardStatus, peers: Peers) -> Trouble | None:
    in_flight, limit = shard.load.in_flight, shard.load.limit
    if not in_flight or not limit or in_flight < peers.limits.in_flight_ratio * limit:
        return None
    what = f"is near its in-flight limit: {in_flight:,.0f} of {limit:,.0f}"
    return _overloaded(shard, peers, what, _RELIEVE_IT)


@shard_rule(effect=Effect.SLOWS)
def shard_failures(shard: ShardStatus, peers: Peers) -> Trouble | None:
    share = _share_of_calls(shard.calls.failure_rate, shard, peers)
    if share is None or share < peers.limits.shard_failure_ratio:
        return None
    advice = "Check the network between the gateway's host and this shard."
    severity = Severity.CRITICAL if share >= peers.limits.shard_error_ratio else Severity.WARNING
    return Trouble(severity, f"misses {share:.0%} of the gateway's calls", advice)


@shard_rule(effect=Effect.STALLS)
def shard_errors(shard: ShardStatus, peers: Peers) -> Trouble | None:
    share = _share_of_calls(shard.calls.rate_of("error"), shard, peers)
    if share is None or share < peers.limits.shard_error_ratio:
        return None
    advice = (
        "Check that the gateway has this shard's secret and that the shard's disk is not full, then read the "
        "gateway's log."
    )
    return Trouble(Severity.CRITICAL, f"refuses {share:.0%} of the gateway's calls", advice)


@shard_rule()
def tenant_near_eviction(shard: ShardStatus, peers: Peers) -> Trouble | None:
    largest = shard.memory.largest if shard.memory else None
    if largest is None or largest.bytes < peers.limits.memory_ratio * largest.share:
        return None
    used = Fullness(largest.bytes / max(1, largest.share), Ceiling.SHARE).percent
    what = f"is about to evict '{largest.tenant}', which uses {used} of its share of the memory budget"
    advice = (
        f"The engine erases a tenant that outgrows its share, which each new tenant lowers. {_more_room(shard, peers)}"
    )
    evidence = (
        f"{text.size(largest.bytes)} of {text.size(largest.share)}, with {text.plural(largest.tenants, 'tenant')} on "
        "the shard"
    )
    return Trouble(Severity.CRITICAL, what, advice, _list_its_graphs(shard), (evidence,), (largest.tenant,))


@shard_rule(effect=Effect.SLOWS)
def shard_slow(shard: ShardStatus, peers: Peers) -> Trouble | None:
    probe, limit = shard.probe, peers.limits.shard_latency_s
    if probe is None or not probe.latency_s or probe.latency_s < limit:
        return None
    quick_last_time = probe.earlier_latency_s is not None and probe.earlier_latency_s < limit
    if quick_last_time or peers.state.is_in_our_use(shard):
        return None
    what = f"is slow: {text.duration(probe.latency_s)} for a health check"
    return Trouble(Severity.WARNING, what, "Check its host's CPU and disk, and the link to it.")


@shard_rule()
def shard_memory(shard: ShardStatus, peers: Peers) -> Trouble | None:
    memory = shard.memory
    if memory is None or not memory.budget_bytes or memory.used_bytes is None:
        return None
    nearly_full = memory.used_bytes >= peers.limits.memory_ratio * memory.budget_bytes
    if not nearly_full and not memory.over_budget:
        return None
    what = f"is short of memory: {text.size(memory.used_bytes)} of {text.size(memory.budget_bytes)}"
    if memory.over_budget:
        what += f", {text.some(memory.over_budget)} over budget"
    advice = f"It will evict nodes, and an evicted graph cannot be moved. {_more_room(shard, peers)}"
    return Trouble(Severity.WARNING, what, advice, _list_its_graphs(shard))


def _more_room(shard: ShardStatus, peers: Peers) -> str:
    assert shard.memory
    state, largest = peers.state, shard.memory.largest
    tenant = (tenant_of(largest.tenant, state.default_graph) or largest.tenant) if largest else "its largest tenant"
    is_hashed = state.placement is PlacementMode.HRW and not state.placement_unknown
    return more_room.in_sentences(
        more_room.for_one_shard(shard.endpoint, shard.memory.use, tenant, is_hashed=is_hashed)
    )


@shard_rule()
def shard_hot(shard: ShardStatus, peers: Peers) -> Trouble | None:
    sustained = max(shard.calls.window_s, shard.load.window_s) >= _HOT_FOR_S
    if not sustained or not shard.rate or peers.typical_rate is None:
        return None
    rate = (
        (shard.calls.rate or 0) if peers.state.is_in_our_use(shard) else shard.rate
    )  # the gateway counts only clients
    if rate < max(peers.limits.hot_min_rate, peers.limits.hot_factor * peers.typical_rate):
        return None
    what = f"is hot: {text.rate(rate)} calls/s against a median of {text.rate(peers.typical_rate)}"
    return _overloaded(shard, peers, what, _RATE_LIMIT)


@shard_rule(of_many="cannot be reached from here, though the gateway reaches them", ours_alone=True)
def probe_blocked(shard: ShardStatus, peers: Peers) -> Trouble | None:
    # Our probe is overruled only when it cannot connect and the gateway has since reached the shard.
    overruled = shard.probe is not None and not shard.verified
    if not overruled or not peers.state.own_list:
        return None
    advice = "Open a tunnel and give its address under `dial`, or watch through the gateway alone."
    return Trouble(Severity.WARNING, "cannot be reached from here, though the gateway reaches it", advice, DOCTOR)


def _overloaded(shard: ShardStatus, peers: Peers, what: str, advice: str) -> Trouble:
    busiest = tenants.busiest(shard, peers.state.default_graph)[:3]
    if busiest:
        what += f"; busiest: {', '.join(row.name for row in busiest[:2])}"
        rates = ", ".join(f"{row.name} {text.rate(row.calls_per_s)}/s" for row in busiest)
        evidence = f"over the last {text.age(shard.load.window_s)}: {rates}"
    elif shard.load.graphs is None:
        evidence = "its busiest tenants are unknown: that takes its metrics"
    else:
        evidence = "it has served no graph lately, so its busiest tenants are unknown"
    if peers.state.placement is PlacementMode.HRW:
        relieve = busiest[0].tenant if busiest and busiest[0].tenant else shard.endpoint
        advice += f" To name a new shard that relieves it, run {suggesting('--relieve', relieve)}."
    return Trouble(Severity.WARNING, what, advice, Command("top", "--shard", shard.endpoint), (evidence,))


def _restart(shard: ShardStatus, peers: Peers) -> Command | None:
    return Command("restart", shard.endpoint) if peers.state.can_restart else None


def _restore(shard: ShardStatus, peers: Peers) -> Command:
    return Command("snapshot", "restore", _backup_folder(peers), "--lost", shard.endpoint)


def _back_up(peers: Peers) -> Command:
    return Command("snapshot", "save", "--all", "-o", _backup_folder(peers))


def _backup_folder(peers: Peers) -> str:
    return peers.state.backup.folder if peers.state.backup else "BACKUP_DIR"


def _save_again(shard: ShardStatus) -> Command:
    return Command("doctor", "--save-again", shard.endpoint)


def _list_its_graphs(shard: ShardStatus) -> Command:
    return Command("graphs", "--shard", shard.endpoint)


def _share_of_calls(rate: float | None, shard: ShardStatus, peers: Peers) -> float | None:
    """Return None when there were too few calls to tell, or when the window still counts an outage that has ended."""
    calls = shard.calls
    if not calls.rate or shard.recovering(peers.state.at, calls.window_s):
        return None
    share = (rate or 0) / calls.rate
    return share if is_telling(calls.rate * calls.window_s, share) or peers.every_call_fails else None
