"""The two ways to authenticate a request, and what each refusal means."""

import hashlib
import hmac
import json
import re
import secrets
import ssl
import struct
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgpack

from probes import errors

DEFAULT_AGENT = "service:fleetctl"


@dataclass(frozen=True, kw_only=True)
class Credentials:
    """Everything an engine of either dialect may ask for. Classic engines use `secret` and `agent_id` only."""

    secret: str = field(default="", repr=False)
    agent_id: str | None = None
    principal: str | None = None
    tenant: str = ""
    audience: str = "epistemic-graph"
    policy_version: str = ""
    roles: tuple[str, ...] = ()
    scopes: tuple[str, ...] = ("kg:admin",)
    oidc_token: Callable[[], str] | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    tls_name: str = ""  # on the certificates, when it is not each shard's own
    node: str = ""  # the one engine that these are for, where it asks to be named

    def claims(self) -> dict[str, Any]:
        agent = self.agent_id or DEFAULT_AGENT
        return {
            "principal": self.principal or agent,
            # An empty claim gets a bare "Authentication failed", and a wrong one an error that names it.
            "tenant": self.tenant or "unset",
            "audience": self.audience or "unset",
            "agent_id": agent,
            "roles": list(self.roles),
            "scopes": list(self.scopes),
            "policy_version": self.policy_version or "unset",
            "delegation": [],
            **({"node": self.node} if self.node else {}),
        }


def classic_token(secret: str, request_id: int) -> str:
    return hmac.digest(secret.encode(), b"%d" % request_id, "sha256").hex() if secret else ""


def pack(value: object) -> bytes:
    """Return MessagePack as the server re-encodes it before hashing: vectors are float32."""
    packed: bytes = msgpack.packb(value, use_single_float=True)
    return packed


def signed_token(
    credentials: Credentials,
    request_id: int,
    graph: str,
    body: dict[str, Any],
    *,
    timestamp: int | None = None,
    nonce: str | None = None,
    key: str | None = None,
) -> str:
    """Return an `eg2` envelope.

    The idempotency key is fresh each time: a reused one turns an import into a silent no-op.
    """
    claims = credentials.claims()
    timestamp = int(time.time()) if timestamp is None else timestamp
    nonce, key = nonce or secrets.token_hex(24), key or secrets.token_hex(16)
    signed = b"".join(
        (
            _texts("eg-envelope-v2"),
            struct.pack(">Q", request_id),
            _texts(graph, body["method"], hashlib.sha256(pack(body)).hexdigest()),
            _texts(claims["principal"], claims["tenant"], claims["audience"], claims["agent_id"]),
            _counted(claims["roles"]),
            _counted(claims["scopes"]),
            _texts(claims["policy_version"]),
            _counted(claims["delegation"]),
            struct.pack(">Q", timestamp),
            _texts(nonce, key),
            b"\x01" + _texts(credentials.node) if credentials.node else b"",
        )
    )
    mac = hmac.digest(credentials.secret.encode(), signed, "sha256").hex()
    envelope = {"context": claims, "timestamp": timestamp, "nonce": nonce, "idempotency_key": key, "mac": mac}
    if credentials.oidc_token:
        envelope["oidc_token"] = credentials.oidc_token()
    return "eg2." + json.dumps(envelope, separators=(",", ":")).encode().hex()


def _texts(*texts: str) -> bytes:
    return b"".join(struct.pack(">I", len(data)) + data for data in map(str.encode, texts))


def _counted(texts: Sequence[str]) -> bytes:
    return struct.pack(">I", len(texts)) + _texts(*texts)


_SECRET = ("secret", "the engine rejects our secret", "Set GRAPH_SERVICE_AUTH_SECRET to the one it was started with.")
_AUTH_FAILURES = {
    "Authentication failed": _SECRET,
    "AUTH_BAD_SIGNATURE": _SECRET,
    "AUTH_TENANT_MISMATCH": ("tenant", "the engine serves another tenant", "Set EPISTEMIC_GRAPH_TENANT to its own."),
    "AUTH_AUDIENCE_MISMATCH": (
        "audience",
        "the engine expects another audience",
        "Set EPISTEMIC_GRAPH_AUDIENCE to its own.",
    ),
    "AUTH_POLICY_VERSION_MISMATCH": (
        "policy",
        "our policy version is not the active one",
        "Set EPISTEMIC_GRAPH_POLICY_VERSION to the engine's.",
    ),
    "NODE_MISMATCH": (
        "node",
        "the engine binds each request to its own node id, which we did not give",
        "Give its EPISTEMIC_GRAPH_NODE_ID under `nodes` in the context.",
    ),
    "AUTH_EXPIRED": ("clock", "clock skew: our clock is over 300 s from the engine's", "Check NTP on both hosts."),
}


def refusal(code: str, detail: str | None) -> errors.EngineError:
    """Return the exception for an error reply. Classic engines send only `code`, as free text."""
    text = (f"{code}: {detail}" if detail else code)[:300]
    if code in _AUTH_FAILURES:
        return errors.AuthError(*_AUTH_FAILURES[code])
    if "requires the v1 signed envelope" in code:
        cause = "the engine runs with EPISTEMIC_GRAPH_REQUIRE_SIGNED, whose v1 envelope fleetctl cannot make"
        return errors.AuthError("envelope", cause, "Restart it without that, or watch it through the gateway alone.")
    if code.startswith("BUSY"):
        return errors.Busy(text, "The shard is shedding load; try again when it is quieter.")
    if code.startswith("AUTH") and "oidc" in text.lower():
        return errors.AuthError("oidc", text, "Set oidc_token_file or oidc_token_command in the context.")
    if code.startswith("AUTH"):
        return errors.AuthError(
            "credentials",
            text,
            "Engine 2.27 says this to everyone once its disk has been full, so check its disk. Otherwise check the "
            "claims and the OIDC token with `fleetctl doctor`.",
        )
    if code.startswith("ACCESS_DENIED") and "required scope" in (detail or ""):
        return errors.AuthError("scope", text, "fleetctl needs the scope kg:admin: set scopes in the context.")
    if code.startswith("ACCESS_DENIED"):
        return errors.AccessDenied(text, "Set FLEETCTL_AGENT_ID to an identity with the System role.")
    known = _known_by_its_words(detail or code)
    if known:
        return known
    if "I/O error" in text:
        advice = (
            "Its disk is full or failing, or was. Mend that, then restart the engine, which repeats this error until "
            "then. A restart of engine 2.23 loses the batches, Cypher writes and embeddings since its last checkpoint."
        )
        return errors.DiskFailure(f"the engine cannot use its disk ({text})", advice)
    return errors.Unexplained(text) if code.startswith("INTERNAL") else errors.EngineError(text)


def _known_by_its_words(said: str) -> errors.EngineError | None:
    if re.fullmatch("Graph '.*' not found", said, re.DOTALL):
        return errors.GraphNotFound(said)
    if re.fullmatch("Graph '.*' already exists", said, re.DOTALL):
        return errors.GraphExists(said)
    if said.startswith(("Invalid request MsgPack", "invalid request encoding")):
        return errors.Unsupported(f"the engine does not know this request: {said[:80]}")
    if said.endswith("(no persist dir configured)"):
        return errors.Unsupported(said, "Restart it with --persist-dir.")
    if said == "unknown blob digest":
        return errors.BlobNotFound(said)
    if re.match("GetRdf error: (bad |edge missing type|(object )?node id is not a term)", said):
        return errors.NotRdf(said[:300])
    return None
