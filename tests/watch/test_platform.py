"""The platform as it is installed: each way of running it works, or is refused with its cause."""

import os
import ssl
from dataclasses import replace

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from console.settings.resolve import resolve
from console.watch import doctor
from probes.errors import FleetError
from tests.helpers import peers
from tests.helpers.graphs import props, read, rows, sample, write
from tests.helpers.rig import Rig, codes, drain, environment, look, settings_for


async def test_the_platforms_tls_variables_turn_tls_on_for_tcp(engines, credentials, tmp_path):
    ca = trustme.CA()
    server, client = ca.issue_cert("graphs.internal"), ca.issue_cert("operator")
    for name, pem in {"ca": ca.cert_pem, "cert": server.cert_chain_pems[0], "key": server.private_key_pem}.items():
        pem.write_to_path(tmp_path / name)
        (tmp_path / name).chmod(0o600)
    client.cert_chain_pems[0].write_to_path(tmp_path / "ours")
    key = serialization.load_pem_private_key(client.private_key_pem.bytes(), None)
    form = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.BestAvailableEncryption(b"pw"))
    (tmp_path / "our-key").write_bytes(key.private_bytes(*form))
    context = ssl.create_default_context(cafile=tmp_path / "ca")
    context.check_hostname = False
    client.configure_cert(context)
    flags = [
        "--tcp-tls-cert",
        f"{tmp_path}/cert",
        "--tcp-tls-key",
        f"{tmp_path}/key",
        "--tcp-tls-client-ca",
        f"{tmp_path}/ca",
    ]
    engine = await engines("2.27.7", credentials=replace(credentials, tls=context), flags=flags)
    tls = {"CA": f"{tmp_path}/ca", "CLIENT_CERT": f"{tmp_path}/ours", "CLIENT_KEY": f"{tmp_path}/our-key"}
    tls |= {"CLIENT_KEY_PASSWORD": "pw", "SERVER_NAME": "graphs.internal"}
    env = environment(credentials, [engine.endpoint.replace("tls", "tcp")])
    env |= {f"GRAPH_SERVICE_TLS_{name}": value for name, value in tls.items()}
    assert (await look(resolve(env=env))).health == "ok"
    assert (await look(resolve(env=env | {"GRAPH_SERVICE_TLS": "off"}))).health == "critical"


async def test_a_gateway_that_lists_no_shards_blocks_nothing(fleet):
    empty = {"mode": "single", "cluster_id": "c", "membership_epoch": 0, "groups": 0, "endpoints": []}
    replies = {
        "/api/dashboard/daemon/shards": empty,
        "/api/dashboard/daemon/status": {"running": True, "shards": empty},
    }
    fleet.gateway.override = lambda request: (200, replies[request.path]) if request.path in replies else None
    rig = Rig(fleet.credentials, fleet.endpoints, gateway=fleet.gateway.url)
    assert codes(await look(rig.settings)) == []
    await rig.make_plan(remove=fleet.endpoints[:1])
    await rig.steps()
    checks = await doctor.examine(replace(rig.settings, endpoints=()))
    assert any("lists no shards" in check.detail and check.result == "failed" for check in checks)


@pytest.mark.parametrize("secret", ["", "meant for other shards"])
async def test_an_anonymous_signed_engine_is_moved_from_and_to(engines, credentials, secret):
    nobody = replace(credentials, secret="")
    source, target = [await engines("2.27.7", credentials=nobody, flags=["--auth-mode=none"]) for _ in range(2)]
    await write(source.client, "g", sample())
    await source.client.add_node("g", "secret", props(_owner="someone else", _visibility="private"))
    expected = await read(source.client, "g")
    assert set(expected.nodes) == {*sample().nodes, "secret"}
    ours = replace(credentials, secret=secret)
    assert [finding.summary for finding in (await look(settings_for(ours, [source.endpoint]))).findings] == []
    await (await drain(ours, source, target)).steps()
    assert rows(await read(target.client, "g")) == rows(expected)


async def test_node_binding_is_explained_and_then_works(engines, credentials):
    engine = await engines("2.27.7")
    engine.env = {"EPISTEMIC_GRAPH_REQUIRE_NODE_BINDING": "on", "EPISTEMIC_GRAPH_NODE_ID": "n1"}
    engine.credentials = replace(credentials, node="n1")
    await engine.crash()
    settings = settings_for(credentials, [engine.endpoint])
    assert "under `nodes`" in (await look(settings)).findings[0].next_step
    assert (await look(replace(settings, nodes={engine.endpoint: "n1"}))).shards[0].state == "up"


async def test_an_engine_that_requires_the_v1_envelope_is_refused_with_its_cause(engines, credentials):
    engine = await engines("2.23.0")
    await engine.kill()
    engine.env = {"EPISTEMIC_GRAPH_REQUIRE_SIGNED": "1"}
    engine._spawn()
    rig = Rig(credentials, [engine.endpoint])
    while (shard := (await look(rig.settings)).shards[0]).state == "down":
        assert engine.running
    assert (shard.state, shard.probe.reason) == ("unauthorized", "envelope")
    with pytest.raises(FleetError, match="EPISTEMIC_GRAPH_REQUIRE_SIGNED"):
        await rig.repair()


@pytest.mark.parametrize("version", peers.BETWEEN if os.environ.get("FLEETCTL_TEST_ALL_ENGINES") else peers.BETWEEN[:1])
async def test_a_move_on_a_version_between(engines, credentials, version):
    source, target = await engines(version), await engines(version)
    await write(source.client, "g", sample())
    rig = await drain(credentials, source, target)
    await rig.steps("copy")
    await source.client.add_node("g", "late", props())
    expected = rows(await read(source.client, "g"))
    await rig.steps("cutover", "cleanup")
    await target.crash()
    assert rows(await read(target.client, "g")) == expected
