"""Each finding is raised by its cause, alone, and clears with it."""

from dataclasses import replace
from types import SimpleNamespace

import msgspec
import pytest

from console.rules.room import Budget, TenantShare
from console.settings.context import Thresholds
from console.settings.resolve import Settings
from console.store.backup_status import BackupAge, RestoreProof
from console.store.open_plans import OpenPlan
from console.store.relay_status import Relay
from console.support.command import Command
from console.watch import findings, incident, report
from console.watch.catalog import MEANINGS
from console.watch.findings.rules import SHARD_RULES, too_few_to_tell
from console.watch.meter import Reading
from console.watch.observations import Observations
from console.watch.state import (
    Calls,
    Changed,
    DiskState,
    Doubt,
    DoubtKind,
    Durability,
    FleetState,
    Holding,
    Inventory,
    Load,
    Loss,
    Memory,
    PanelValue,
    Probe,
    Queue,
    ShardState,
    ShardStatus,
    Source,
    Stray,
    Traffic,
)
from console.watch.timeline import Watch
from probes.gateway import Daemon, GatewayShard

NAMES = A, B, C = tuple(f"tcp://{name}:9100" for name in "abc")
UP = Probe(ShardState.UP, at=1000, since=0, connected=True, version="0.31.0", latency_s=0.001)
HEALTHY = FleetState(
    at=1000,
    endpoints=NAMES,
    own_list=True,
    gateway_endpoints=NAMES[::-1],
    commons_owner=A,
    # A healthy fleet has some errors: each new client tries to create its graph.
    shards=tuple(
        ShardStatus(name, "up", True, UP, True, "closed", calls=calls(), load=Load(20, 0, 3, 1024), graphs=100)
        for name in NAMES
        for calls in [lambda: Calls(True, "closed", {}, {"ok": 20, "error": 5}, 30)]
    ),
    daemon=Daemon(running=False, role="auto"),
    traffic=Traffic(rate=50, error_rate=0.1, p99_s=0.3, window_s=30),
    queues=(Queue("ingest queue", 40),),
    inventory=Inventory({name: Holding(990, tenants=(f"{name[6]}1", f"{name[6]}2")) for name in NAMES}),
    sources=(Source("engines", True, 1000), Source("gateway", True, 1000)),
)
OUTAGE = {"traffic": Traffic(50, 20, 9, window_s=30), "queues": (Queue("ingest queue", 5000, 4000),)}
FAILING = Calls(False, "open", {}, {"connection_error": 1, "short_circuited": 24}, 30)
MOVE = OpenPlan("id", "plan.json", "copied", 900, NAMES, (*NAMES, "tcp://d:9100"))


def shard_a(probe=None, fleet=None, **changes):
    first = replace(HEALTHY.shards[0], probe=replace(UP, **(probe or {})), **changes)
    return replace(HEALTHY, shards=(first, *HEALTHY.shards[1:]), **(fleet or {}))


def failed(state, **more):
    return {"state": state, "probe": {"state": state, "error": "it failed", "latency_s": None, **more}}


def astray(*kinds):
    strays = tuple(Stray(f"tenant__{kind}____commons__", A, B, kind) for kind in kinds)
    return replace(HEALTHY, inventory=replace(HEALTHY.inventory, strays=strays))


CASES = {
    "shard_down": shard_a(**failed("down"), reachable=False, breaker="open", calls=FAILING, fleet=OUTAGE),
    "shard_unresponsive": shard_a(**failed("unresponsive"), fleet=OUTAGE),
    "shard_unauthorized": shard_a(**failed("unauthorized", reason="secret")),
    "probe_failed": shard_a(**failed("unknown")),
    "probe_blocked": shard_a({"state": "down", "latency_s": None}, verified=False),
    "gateway_cannot_reach": shard_a(reachable=False, breaker="open", calls=FAILING),
    "breaker_open": shard_a(breaker="open"),
    "breaker_flapping": shard_a(breaker="open", breaker_opens=3),
    "shard_shedding": shard_a(load=Load(20, 4, 1024, 1024)),
    "shard_saturated": shard_a(load=Load(20, 0, 900, 1024)),
    "shard_failures": shard_a(calls=Calls(rates={"ok": 20, "connection_error": 3}, window_s=30)),
    "shard_errors": shard_a(calls=Calls(rates={"error": 20}, window_s=30)),
    "shard_slow": shard_a({"latency_s": 0.9, "earlier_latency_s": 0.8}),
    "shard_memory": shard_a(memory=Memory(10**9, 95, 100)),
    "dial_failed": shard_a({"state": "down", "latency_s": None}, state=ShardState.UNKNOWN, dialled="tcp://localhost:1"),
    "disk_failing": shard_a(durability=Durability(DiskState.FAILING, evidence="I/O error")),
    "disk_not_saving": shard_a(durability=Durability(DiskState.NOT_SAVING, 1, "an hour ago")),
    "disk_partly_saved": shard_a(durability=Durability(DiskState.PARTLY_SAVED, 1, "it had stopped")),
    "no_persist_folder": shard_a(durability=Durability(DiskState.NO_FOLDER, evidence="it says so")),
    "tenant_near_eviction": shard_a(memory=Memory(10**9, 50, 100, largest=TenantShare("t", 46, 2, Budget(100, 100)))),
    "tenant_evicted": shard_a(memory=Memory(10**9, 5, 100, 3, largest=TenantShare("t", 4, 2, Budget(100, 100)))),
    "graphs_offloaded": replace(HEALTHY, losses=(Loss(A, 900, ("g",), is_offloaded=True),)),
    "loss_check_off": replace(HEALTHY, cannot_remember="/state"),
    "shard_hot": shard_a(calls=Calls(rates={"ok": 400}, window_s=30)),
    "shard_lopsided": shard_a(graphs=400),
    "mixed_versions": shard_a({"version": "2.23.0"}),
    "list_mismatch": replace(HEALTHY, gateway_endpoints=NAMES[:2]),
    "list_outdated": replace(HEALTHY, newer_list=NAMES[:2]),
    "list_misread": replace(HEALTHY, list_faults=("'a:1' has no scheme",)),
    "misplaced_graphs": astray("misplaced", "leftover"),
    "split_graphs": astray("misplaced", "split"),
    "leftover_graphs": astray("leftover"),
    "rebalance_unfinished": replace(HEALTHY, moves=(replace(MOVE, phase="cut over"),), gateway_endpoints=MOVE.new),
    "fleet_locked": replace(HEALTHY, inventory=Inventory({A: Holding(0, locks=("__fleetctl_lock.sam:h.x.y.0",))})),
    "daemon_broken": replace(HEALTHY, daemon=Daemon(False, error="no queue"), queues=(Queue("q", 20_000),)),
    "queue_backlog": replace(HEALTHY, queues=(Queue("lag", 3000, 2000),)),
    "gateway_errors": replace(HEALTHY, traffic=Traffic(50, 1, 9, window_s=30)),
    "gateway_latency": replace(HEALTHY, traffic=Traffic(50, 0, 2.5, window_s=30)),
    "rate_limited": replace(HEALTHY, traffic=Traffic(rate_limited=("acme",))),
    "gateway_workers": replace(HEALTHY, traffic=Traffic(workers=4)),
    "panel": replace(HEALTHY, panels=(PanelValue("pool", "conns", 95, "", "critical", 90),)),
    "graphs_lost": replace(HEALTHY, losses=(Loss(A, 900, ("g",), "/backups"),)),
    "graphs_emptied": replace(HEALTHY, changed=(Changed(A, emptied=("g",)),)),
    "graphs_deleted": replace(HEALTHY, changed=(Changed(A, deleted=("g",)),)),
    "list_unrecorded": replace(HEALTHY, recorded_list=(A,)),
    "record_copied": replace(HEALTHY, copied_disks=(A,)),
    "list_mixes_fleets": replace(HEALTHY, strangers=(A,)),
    "backup_stale": replace(HEALTHY, backup=BackupAge("/backups", {A: 990, B: -100_000})),
    "backup_failed": replace(HEALTHY, backup_fault="the disk is full"),
    "proof_failed": replace(
        HEALTHY, backup=BackupAge("/b", {A: 990}, RestoreProof(backup="1", at=900, engine="e", fault="a is damaged"))
    ),
    "rates_unknown": replace(HEALTHY, traffic=Traffic(mixed=True)),
    **{kind.value: replace(HEALTHY, doubts=(Doubt(kind, "why"),)) for kind in DoubtKind},
    "source_failed": replace(HEALTHY, sources=(Source("gateway", False, None, "401"), Source("metrics", False))),
}


def as_stored(value):
    """The cases spell states as recordings store them, which also holds those spellings in place."""
    return msgspec.convert(msgspec.to_builtins(value, enc_hook=Command.line), type(value), dec_hook=Command.from_stored)


def diagnosed(state, earlier=None, **limits):
    state = as_stored(state)
    return replace(state, findings=findings.diagnose(state, Thresholds(**limits), earlier))


def test_a_healthy_fleet_has_no_findings():
    assert (diagnosed(HEALTHY).findings, diagnosed(HEALTHY).health) == ((), "ok")


@pytest.mark.parametrize("code", CASES)
def test_one_cause_makes_one_finding_which_clears(code):
    watch = Watch()
    for at, state in ((1000, HEALTHY), (1010, CASES[code]), (1020, CASES[code])):
        watch.accept(diagnosed(replace(state, at=at), watch.state.findings))
    (finding,) = watch.state.findings
    assert (finding.code, finding.since) == (code, MOVE.at if code == "rebalance_unfinished" else 1010)
    assert finding.evidence and finding.next_step and finding.command.words
    watch.accept(diagnosed(replace(HEALTHY, at=1030), watch.state.findings))
    assert watch.state.findings == ()
    assert watch.events[-1].text.startswith("cleared after")


@pytest.mark.parametrize(("whole_at", "advice"), [(None, "that run says what fails"), (-100_000, "its schedule")])
def test_a_shard_that_was_never_saved_whole_is_not_taken_to_be_new(whole_at, advice):
    (finding,) = diagnosed(replace(HEALTHY, backup=BackupAge("/backups", {A: 990, B: whole_at}))).findings
    assert advice in finding.next_step


def test_a_shard_out_of_reach_through_a_misspelt_list_is_the_list_s_finding():
    misread = {"list_faults": ("'a:9100' has no scheme",), **OUTAGE}
    symptoms = misread | {"inventory": astray("misplaced").inventory}
    (finding,) = diagnosed(shard_a(**failed("down"), endpoint="a:9100", fleet=symptoms)).findings
    assert (finding.code, finding.severity) == ("list_misread", "critical")
    really_down = diagnosed(shard_a(**failed("down"), fleet=misread)).findings
    assert [(f.code, f.severity) for f in really_down] == [("shard_down", "critical"), ("list_misread", "warning")]


def test_a_shard_that_dies_between_our_probes_is_not_blamed_on_the_gateway_s_network():
    seen = Observations(Settings(endpoints=(A,)), probes={A: UP})

    def told(at, reachable):
        seen.topology = SimpleNamespace(shards=[GatewayShard(A, reachable, "closed")], default_graph="__commons__")
        seen.topology_asked_at, seen.sources["gateway"] = at, Source("gateway", True, at)
        return [finding.code for finding in diagnosed(seen.state(at)).findings]

    assert (told(1000, True), told(1001, False)) == ([], [])
    seen.probes[A] = replace(UP, at=1002)
    assert told(1002, False) == ["gateway_cannot_reach"]


def test_a_breaker_that_changes_while_the_gateway_is_silent_is_on_the_timeline():
    watch = Watch()
    for breaker in (None, "open", None, "closed"):
        watch.accept(as_stored(shard_a(breaker=breaker)))
    assert [event.text for event in watch.events] == ["breaker open → closed"]


def timeline(*states):
    watch = Watch()
    for state in (HEALTHY, *states):
        watch.accept(diagnosed(state, watch.state.findings))
    return [(event.severity, event.text) for event in watch.events]


def test_one_incident_is_one_event():
    (down, back) = timeline(CASES["shard_down"], HEALTHY)
    assert down == ("critical", f"{A} is down (up → down, breaker closed → open)")
    assert back[1].startswith("cleared")


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ("shard_slow", "shard_down"),
        ("shard_down", "breaker_open"),
        ("shard_hot", "shard_shedding"),
        ("leftover_graphs", "split_graphs"),
        ("gateway_latency", "gateway_errors"),
        ("gateway_errors", "shard_down"),
    ],
)
def test_a_finding_that_gives_way_to_another_is_replaced_and_not_cleared(first, then):
    _, (severity, words) = timeline(CASES[first], CASES[then])
    assert severity != "ok" and "replaced" in words


def test_a_finding_whose_source_fails_is_not_cleared():
    blind = replace(CASES["daemon_broken"], sources=CASES["source_failed"].sources, queues=())
    assert [severity for severity, _ in timeline(CASES["daemon_broken"], blind)].count("ok") == 0


def test_evidence_is_only_what_was_observed():
    running = shard_a(**failed("down"), fleet={"daemon": Daemon(running=True)})
    assert "daemon" in diagnosed(running).findings[0].evidence[-1]
    for blind in (replace(running, daemon=None), replace(running, sources=CASES["source_failed"].sources)):
        assert "daemon" not in " ".join(diagnosed(blind).findings[0].evidence)


@pytest.mark.parametrize("code", [code for code in CASES if diagnosed(CASES[code]).findings[0].shards])
def test_a_shard_with_a_finding_is_never_shown_as_plainly_up(code):
    state = diagnosed(CASES[code])
    word, severity = report.condition(state.shards[0], state)
    assert word != "up" and severity != "ok"


def test_rates_stop_at_an_outage_and_shed_calls_are_failures():
    seen = Observations(Settings(endpoints=(A,)), sources={"metrics": Source("metrics", True, 1000)})
    seen.scraped = Reading(1000, calls={A: Calls(rates={"ok": 2.7, "error": 4, "short_circuited": 1}, window_s=30)})
    rates = {}
    for state in (ShardState.UP, ShardState.BUSY, ShardState.DOWN):
        seen.probes = {A: replace(UP, state=state)}
        (shard,) = seen.state(1000).shards
        rates[state] = (shard.calls.rate_of("ok"), shard.failure_rate)
    assert rates == {"up": (2.7, 1), "busy": (2.7, 5), "down": (0, 1)}


def test_every_finding_is_documented():
    assert {*CASES, *SHARD_RULES} <= MEANINGS.keys(), "add it to console/watch/catalog.py"


def test_a_dead_shard_names_its_tenants_and_what_misleads():
    (finding,) = diagnosed(shard_a(**failed("down"), reachable=False)).findings
    assert finding.tenants == ("a1", "a2")
    assert "breaker stays closed" in finding.evidence[2]
    assert "owns the default graph" in finding.evidence[3]


def test_an_open_breaker_on_a_live_0_31_shard_says_to_restart_the_gateway():
    assert "never reconnect" in diagnosed(CASES["breaker_open"]).findings[0].next_step
    assert "never reconnect" not in diagnosed(shard_a({"version": "2.23.0"}, breaker="open")).findings[0].next_step


def test_the_wake_of_an_outage_is_no_finding():
    back = {"was": "down", "since": 990, "latency_s": 1.2, "earlier_latency_s": 0}
    assert diagnosed(shard_a(back, calls=FAILING, fleet={"traffic": OUTAGE["traffic"]})).findings == ()


def test_many_shards_with_one_trouble_are_one_finding_ranked_first():
    dead = tuple(replace(CASES["shard_down"].shards[0], endpoint=f"tcp://d{n}:1") for n in range(200))
    state = diagnosed(replace(astray("split"), shards=(*CASES["shard_slow"].shards, *dead)))
    assert [finding.code for finding in state.findings] == ["shard_down", "split_graphs", "shard_slow"]
    assert state.findings[0].summary == "200 shards are down"


@pytest.mark.parametrize(
    ("move", "gateway", "words"),
    [(replace(MOVE, paused=True), NAMES, "writers paused"), (MOVE, MOVE.new, "before the cutover")],
)
def test_a_rebalance_that_hurts_is_critical(move, gateway, words):
    (finding,) = diagnosed(replace(HEALTHY, moves=(move,), gateway_endpoints=gateway)).findings
    assert (finding.severity, words in finding.summary) == ("critical", True)


def test_thresholds_are_settings():
    assert diagnosed(CASES["gateway_latency"], gateway_p99_s=3).findings == ()
    assert diagnosed(HEALTHY, queue_depth=10).findings[0].code == "queue_backlog"


def test_the_incident_summary_keeps_outside_text_as_text():
    watch = Watch()
    watch.accept(diagnosed(replace(HEALTHY, daemon=Daemon(False, error="<b>x</b> | [a](b) @all\n# \x1b[2J"))))
    summary = incident.summary(watch.state, watch.events)
    assert summary.startswith("## Fleet status: CRITICAL at 1970-01-01T00:16:40Z")
    assert r"\<b\>x\</b\> \| \[a\](b) \@all\\n\# \\x1b\[2J" in summary
    assert "Run: ` fleetctl doctor `" in summary


def test_a_shard_that_is_new_to_the_backups_is_not_blamed_on_their_schedule():
    state = replace(HEALTHY, backup=BackupAge("/backups", {A: 990, B: 990, C: None}))
    (finding,) = diagnosed(state).findings
    assert ("new shard" in finding.next_step, report.backup_line(state)) == (True, "lacks 1 shard")


def test_an_address_that_a_relay_has_handed_over_waits_for_its_engine():
    relay = Relay("id", "plan.json", A, A, NAMES, pid=1, running=True, leaving=True)
    (finding,) = diagnosed(replace(CASES["shard_down"], relays=(relay,))).findings
    assert "handed the address over" in finding.summary


@pytest.mark.parametrize(("outcome", "code"), [("error", "shard_errors"), ("connection_error", "shard_failures")])
def test_slow_traffic_is_sampled_for_longer_and_is_critical_if_it_all_fails(outcome, code):
    a_glimpse, longer = (diagnosed(shard_a(calls=Calls(rates={outcome: 4}, window_s=seconds))) for seconds in (1, 2))
    assert (too_few_to_tell(a_glimpse), too_few_to_tell(longer), too_few_to_tell(diagnosed(HEALTHY))) == (
        True,
        False,
        False,
    )
    assert [(finding.code, finding.severity) for finding in longer.findings] == [(code, "critical")]


def test_calls_that_go_straight_to_an_engine_count():
    direct = Load(rate=235, window_s=30, graphs={"tenant__acme____commons__": 233})
    state = diagnosed(shard_a(calls=Calls(rates={"ok": 1.6}, window_s=30), load=direct))
    assert (state.shards[0].rate, state.findings[0].code) == (233, "shard_hot")


def test_a_frozen_relay_is_named_and_no_restart_of_its_engine_is_offered():
    relay = Relay("id", "plan.json", A, A, NAMES, pid=1, running=True)
    (finding,) = diagnosed(replace(CASES["shard_unresponsive"], relays=(relay,), can_restart=True)).findings
    assert "relay" in finding.summary and "restart" not in finding.command.words


@pytest.mark.parametrize(("each", "is_raised"), [(1, False), (3, True)])
def test_a_few_calls_to_each_shard_that_all_fail_tell_together(each, is_raised):
    failing = Calls(rates={"error": each / 8}, window_s=8)
    state = replace(HEALTHY, shards=tuple(replace(shard, calls=failing) for shard in HEALTHY.shards))
    assert {finding.code for finding in diagnosed(state).findings} == ({"shard_errors"} if is_raised else set())


def test_an_engine_that_prometheus_cannot_scrape_or_match_is_critical():
    unprobed = tuple(replace(shard, verified=False, probe=None) for shard in HEALTHY.shards)
    (finding,) = diagnosed(replace(HEALTHY, shards=unprobed, unmatched_down=("10.0.0.7:9101",))).findings
    assert (finding.code, finding.severity) == ("engine_not_scraped", "critical")
