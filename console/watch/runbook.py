"""The entry of docs/runbook.md for each finding that can be critical."""

ENTRIES = {
    "a-shard-is-dead": ("shard_down", "shard_unresponsive"),
    "a-disk-is-lost": ("graphs_lost", "graphs_emptied"),
    "a-disk-is-full": ("disk_failing", "disk_not_saving", "disk_partly_saved", "no_persist_folder"),
    "a-tenant-has-been-evicted": ("tenant_evicted", "graphs_offloaded"),
    "a-tenant-is-near-eviction": ("tenant_near_eviction", "shard_memory"),
    "a-shard-is-overloaded": ("shard_shedding", "shard_saturated", "shard_hot", "shard_slow"),
    "a-backup-has-failed": ("backup_failed", "backup_stale", "proof_failed"),
    "the-writers-are-paused": ("rebalance_unfinished",),
    "a-relay-is-dead": ("relay_stopped",),
    "the-list-changed-and-nothing-was-moved": (
        "misplaced_graphs",
        "split_graphs",
        "list_mismatch",
        "list_misread",
        "list_outdated",
        "list_unrecorded",
    ),
    "the-gateways-calls-to-a-shard-fail": ("gateway_cannot_reach", "breaker_open", "shard_failures", "shard_errors"),
    "the-gateway-is-failing": ("gateway_errors", "gateway_latency", "daemon_broken", "queue_backlog", "panel"),
    "fleetctl-cannot-see-the-fleet": (
        "shard_unauthorized",
        "source_failed",
        "dial_failed",
        "engine_not_scraped",
        "loss_check_off",
    ),
}
_PAGES = {code: f"docs/runbook.md#{entry}" for entry, codes in ENTRIES.items() for code in codes}


def entry_for(code: str) -> str | None:
    return _PAGES.get(code)
