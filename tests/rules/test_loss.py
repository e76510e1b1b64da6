"""The one rule for "was data lost?", on what a shard held before and holds now."""

import pytest

from console.rules.loss import COUNTED, Remains, lost_graphs, sample_of, sample_with_content

TENANTS = {f"tenant__{name}____commons__": 40 for name in ("acme", "birch", "cedar", "delta")}
GIANT = {f"tenant__giant__project{n}": 500 for n in range(60)}
SESSIONS = {f"session-{n}": 300 for n in range(80)}
JOBS = {f"tenant__job{n}____commons__": 1 for n in range(12)}


def is_a_loss(before, now):
    remains = {
        graph: Remains.by_count(before[graph], [now[graph]] if graph in now else []) for graph in sample_of(before)
    }
    return bool(lost_graphs(remains, is_suspected=False))


@pytest.mark.parametrize("deleted", [GIANT, SESSIONS, JOBS], ids=["a large tenant", "sessions", "tiny tenants"])
def test_ordinary_deletions_are_no_loss_and_an_empty_disk_is(deleted):
    before = TENANTS | deleted
    assert not is_a_loss(before, TENANTS)
    assert is_a_loss(before, {})
    assert is_a_loss(before, dict.fromkeys(before, 1))  # clients have created every graph again


def test_tiny_graphs_that_clients_have_filled_again_hide_no_loss():
    assert is_a_loss(TENANTS | JOBS, dict.fromkeys(TENANTS, 2) | JOBS)


def test_a_crowd_of_numbered_tenants_that_turns_over_is_no_loss():
    before = TENANTS | {f"tenant__ci-{n}____commons__": 2 for n in range(600)}
    assert set(TENANTS) <= set(sample_of(before)[:COUNTED])
    assert not is_a_loss(before, TENANTS)


def test_the_largest_graph_is_always_sampled():
    for largest in SESSIONS:
        assert largest in sample_with_content(SESSIONS | {largest: 301})
