import json
import random

import pytest

from probes import endpoints, placement
from probes.errors import InputError
from probes.placement import Affinity, Placement
from tests.helpers import peers

ROUTER = """
import json, sys
from epistemic_graph.pool import ShardRouter
shards, names = json.load(sys.stdin)
router = ShardRouter(shards)
print(json.dumps([router._get_shard_endpoint(name) for name in names]))
"""
GROUPS = " hot : hot_a | hot_* ,hot_ax:hot_ax*|__ingest_news__,broken,:x,ten:tenant__1*"


@pytest.mark.parametrize("version", peers.CLASSIC)
def test_placement_equals_the_official_router(version, monkeypatch):
    rng = random.Random(7)
    stems = ["", "tenant__", "__ingest_", "hot_", "hot_ax", "agent:", "é図 "]
    names = [f"{rng.choice(stems)}{rng.randrange(10**9)}" for _ in range(10_000)]
    names += ["__commons__", "__ingest__", "__ingest_news__", "hot", "hot_a", "hot_ax", ""]
    shards = ["tcp://localhost:1", "tcp://127.0.0.1:1", "unix:///run/é.sock", "tcp://b:9100", "tcp://b:9100"]
    monkeypatch.setenv("GRAPH_AFFINITY_GROUPS", GROUPS)
    theirs = json.loads(peers.official(version, ROUTER, stdin=json.dumps([shards, names])))
    ours = Placement(reversed(shards), Affinity(GROUPS) if placement.uses_affinity(version) else None)
    assert [ours.owner(name) for name in names] == theirs


@pytest.mark.parametrize(
    ("tenant", "graph", "slug"),
    [
        (" Acme Corp! ", "tenant__acme_corp____commons__", "acme_corp"),
        ("a__b.C-é", "tenant__a__b.c-____commons__", "a__b.c-"),
        ("!!!", "__commons__", None),
    ],
)
def test_tenant_names(tenant, graph, slug):
    assert placement.tenant_graph(tenant) == graph
    assert placement.tenant_of(graph) == slug


@pytest.mark.parametrize("text", [" tcp://a:1 ,, tcp://b:2,", '["tcp://a:1", " tcp://b:2 ", ""]'])
def test_lists_are_trimmed(text):
    assert endpoints.parse_list(text) == ("tcp://a:1", "tcp://b:2")
    assert endpoints.misreadings(endpoints.parse_list(text)) == []


@pytest.mark.parametrize(
    ("text", "kept", "why"),
    [
        ("tcp://a:1 tcp://b:2", ("tcp://a:1 tcp://b:2",), "split at commas only"),
        ("tcp://a:1\ntcp://b:2", ("tcp://a:1\ntcp://b:2",), "split at commas only"),
        ("tcp://a:1;tcp://b:2", ("tcp://a:1;tcp://b:2",), "split at commas only"),
        ("tcp://a:1,tcp://a:1", ("tcp://a:1", "tcp://a:1"), "listed twice"),
        ("['tcp://a:1','tcp://b:2']", ("['tcp://a:1'", "'tcp://b:2']"), "keeps its brackets"),
        ("a:1", ("a:1",), "socket path"),
        ("http://a:1", ("http://a:1",), "not an endpoint"),
    ],
)
def test_a_misread_list_is_kept_as_clients_keep_it_and_explained(text, kept, why):
    assert endpoints.parse_list(text) == kept
    assert why in endpoints.misreadings(kept)[0]


@pytest.mark.parametrize("endpoint", ["tcp://a", "tcp://a:0", "tcp://a:70000", "tcp://:1", "unix://", "tcp://a:١"])
def test_bad_addresses(endpoint):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        endpoints.address(endpoint)
