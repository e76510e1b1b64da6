import asyncio
import base64
import json
import socket
import ssl
import time
from dataclasses import replace

import msgpack
import pytest
import trustme
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from engine_stub import net
from engine_stub.process import identity_signature
from probes import errors
from probes.engine import auth
from probes.engine.auth import Credentials
from probes.engine.writer import WritingClient
from tests.helpers import peers
from tests.helpers.graphs import props, put, sample

VECTORS = json.loads((peers.DATA / "2.27.7.signing-vectors.json").read_text())


@pytest.mark.parametrize("vector", VECTORS[:2])
def test_signing_vectors(vector):
    claims = {key: vector["context"][key] for key in ("tenant", "audience", "agent_id", "policy_version")}
    body = {key: vector[key] for key in ("method", "params") if vector[key]}
    fixed = {"timestamp": vector["timestamp"], "nonce": vector["nonce"], "key": vector["idempotency_key"]}
    credentials = Credentials(secret=vector["secret"], **claims)
    assert auth.signed_token(credentials, vector["id"], vector["graph"], body, **fixed) == vector["token"]


def test_identity_vector():
    vector = VECTORS[2]
    body = msgpack.packb({"method": "RegisterIdentity", "params": vector["params"]})
    signature = identity_signature(vector["context"], vector["idempotency_key"], body, vector["signer_key"])
    assert signature == vector["identity_signature"]


def test_an_oidc_token_rides_outside_the_mac():
    def envelope(**options):
        token = auth.signed_token(Credentials(**options), 1, "g", {"method": "Ping"}, timestamp=1, nonce="n", key="k")
        return json.loads(bytes.fromhex(token[4:]))

    assert envelope(oidc_token=lambda: "jwt") == envelope() | {"oidc_token": "jwt"}


async def test_each_signed_auth_failure_names_its_cause(engines, credentials, monkeypatch):
    engine = await engines("2.27.7")

    async def reason(**changes):
        async with WritingClient(engine.endpoint, replace(credentials, **changes)) as client:
            with pytest.raises(errors.AuthError) as caught:
                await client.hello()
                await client.list_graphs()
        assert caught.value.next_step
        return caught.value.reason

    assert await reason(secret="x") == "secret"
    assert await reason(tenant="x") == await reason(tenant="") == "tenant"
    assert await reason(audience="x") == "audience"
    assert await reason(policy_version="x") == await reason(policy_version="") == "policy"
    assert await reason(scopes=("kg:read",)) == "scope"
    assert await reason(agent_id="stranger") == "identity"
    now = time.time()
    monkeypatch.setattr(auth.time, "time", lambda: now + 400)
    assert await reason() == "clock"


async def test_tls_with_a_ca_and_a_client_certificate(engines, credentials, tmp_path):
    ca = trustme.CA()
    server = ca.issue_cert("127.0.0.1")
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    server.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    server.private_key_pem.write_to_path(tmp_path / "key.pem")
    (tmp_path / "key.pem").chmod(0o600)
    flags = [f"{tmp_path}/{name}.pem" for name in ("cert", "key", "ca")]
    flags = ["--tcp-tls-cert", flags[0], "--tcp-tls-key", flags[1], "--tcp-tls-client-ca", flags[2]]
    good, anonymous = (ssl.create_default_context(cafile=tmp_path / "ca.pem") for _ in range(2))
    ca.issue_cert("operator").configure_cert(good)
    engine = await engines("2.27.7", credentials=replace(credentials, tls=good), flags=flags)
    await put(engine.client, "g", sample())
    assert engine.endpoint.startswith("tls://")
    assert (await engine.client.count("g")).nodes == 12
    for context in (anonymous, ssl.create_default_context()):
        async with WritingClient(engine.endpoint, replace(credentials, tls=context)) as client:
            with pytest.raises(errors.AuthError, match="TLS failed"):
                await client.hello()


async def test_a_wrong_guess_of_dialect_corrects_itself(fleet):
    async with WritingClient(fleet.endpoints[0], fleet.credentials, signed=True) as client:
        await client.hello()
        assert not client.signed


async def test_an_oversize_export_is_dropped_and_the_connection_lives(fleet):
    async with fleet.client(fleet.endpoints[0]) as client:
        await put(client, "big", sample(nodes=3000))
        size = (await client.export("big")).size
        refused, pong = await asyncio.gather(
            client.export("big", limit=size - 1), client.call("Ping"), return_exceptions=True
        )
        assert (refused.size, pong) == (size, "pong")
        assert len((await client.export("big", limit=size)).decode()) == size


@pytest.mark.parametrize("version", peers.REAL)
async def test_a_replys_size_is_told_without_reading_it(engines, version):
    client = (await engines(version)).client
    for graph, nodes in (("small", 3), ("large", 1500)):
        await put(client, graph, sample(nodes=nodes))
        size, read = await asyncio.gather(client.reply_size("GetNodes", graph), client.call("GetNodes", graph))
        assert size == len(msgpack.packb(read))
    with pytest.raises(errors.EngineError):
        await client.reply_size("GetNodes", "absent")


async def test_a_write_whose_reply_is_lost_is_not_sent_again(fleet):
    shard, seen = fleet.shards[fleet.endpoints[0]], []

    async def lose_reply(request, run):
        seen.append(run())
        raise ConnectionError

    shard.intercept = lose_reply
    async with fleet.client(shard.endpoint) as client:
        with pytest.raises(errors.OutcomeUnknown):
            await client.add_node("__commons__", "n", props())
    assert seen == ["ok"]


async def test_busy_until_the_deadline_is_busy(fleet):
    fleet.shards[fleet.endpoints[0]].max_inflight = 0
    async with fleet.client(fleet.endpoints[0]) as client:
        with pytest.raises(errors.Busy):
            await client.hello(timeout=1)
        assert client.busy_replies > 1


async def test_nothing_listening_is_unreachable(credentials):
    with pytest.raises(errors.Unreachable, match="connection refused"):
        await WritingClient(f"tcp://127.0.0.1:{net.free_port()}", credentials).hello()


@pytest.mark.parametrize("reply", [b"HTTP/1.1 400 Bad Request\r\n\r\n", b"\0\0\0\2\x82\xc1", b"\0\0\0\0", b"SSH-2.0-x"])
async def test_another_protocol_is_named(credentials, reply):
    async def answer(reader, writer):
        await reader.read(1)
        writer.write(reply)
        await reader.read()

    listeners, port = net.Listeners(), net.free_port()
    await listeners.listen(answer, (net.LOOPBACK, port))
    with pytest.raises(errors.TransportError, match="not the engine's protocol"):
        await WritingClient(f"tcp://127.0.0.1:{port}", credentials).hello()
    await listeners.close()


@pytest.mark.skipif(not hasattr(socket, "TCP_QUICKACK"), reason="Linux only")
async def test_quickack_is_set_again_for_every_call(fleet, monkeypatch):
    options, original = [], socket.socket.setsockopt
    async with fleet.client(fleet.endpoints[0]) as client:
        await client.hello()
        monkeypatch.setattr(socket.socket, "setsockopt", lambda *args: options.append(args[2]) or original(*args))
        for _ in range(5):
            await client.call("Ping")
    assert options.count(socket.TCP_QUICKACK) >= 10


def test_credentials_do_not_print_their_secret():
    assert "hunter2" not in repr(Credentials(secret="hunter2"))


async def test_an_oidc_token_is_checked_by_the_real_server(engines, credentials):
    key = rsa.generate_private_key(65537, 2048)

    def encoded(data):
        return (
            base64.urlsafe_b64encode(data if isinstance(data, bytes) else json.dumps(data).encode())
            .decode()
            .rstrip("=")
        )

    async def keys(_):
        modulus = key.public_key().public_numbers().n.to_bytes(256, "big")
        return 200, {
            "keys": [{"kty": "RSA", "kid": "k", "alg": "RS256", "use": "sig", "n": encoded(modulus), "e": "AQAB"}]
        }

    def token(lifetime):
        claims = {
            "iss": issuer,
            "aud": "epistemic-graph",
            "sub": auth.DEFAULT_AGENT,
            "exp": int(time.time()) + lifetime,
        }
        claims |= {"tenant_id": credentials.tenant, "scope": "kg:admin security:bootstrap"}
        signed = f"{encoded({'alg': 'RS256', 'kid': 'k', 'typ': 'JWT'})}.{encoded(claims)}"
        jwt = f"{signed}.{encoded(key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256()))}"
        return lambda: jwt

    listeners, port = net.Listeners(), net.free_port()
    await listeners.listen(net.http(keys), (net.LOOPBACK, port))
    issuer = f"http://127.0.0.1:{port}"
    settings = {
        "REQUIRE_OIDC": "true",
        "OIDC_JWT_ISSUER": issuer,
        "OIDC_JWT_AUDIENCE": "epistemic-graph",
        "OIDC_JWKS_URL": f"{issuer}/keys",
    }
    env = {f"EPISTEMIC_GRAPH_{name}": value for name, value in settings.items()}
    engine = await engines("2.27.7", credentials=replace(credentials, oidc_token=token(600)), env=env)
    await put(engine.client, "g", sample())
    for bad in (None, token(-600)):
        async with WritingClient(engine.endpoint, replace(credentials, oidc_token=bad)) as client:
            with pytest.raises(errors.AuthError) as caught:
                await client.hello()
        assert caught.value.reason == "oidc"
    await listeners.close()
