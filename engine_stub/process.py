"""An engine in a process of its own, on loopback: a real binary of any generation, or the bundled engine."""

import asyncio
import ctypes
import hashlib
import hmac
import json
import os
import secrets
import shutil
import signal
import struct
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgpack

from engine_stub import net
from engine_stub.disk import Image
from probes import errors
from probes.endpoints import address
from probes.engine import auth
from probes.engine.auth import Credentials
from probes.engine.connection import Connection, Wanted
from probes.engine.writer import WritingClient
from probes.placement import COMMONS

BUNDLED = (sys.executable, "-P", "-m", "engine_stub")
_PR_SET_PDEATHSIG = 1
_libc = ctypes.CDLL(None)


def die_with_parent() -> None:
    """Have Linux kill this process when its parent goes, however that happens."""
    if hasattr(_libc, "prctl"):
        _libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def local_credentials(secret: str | None = None) -> Credentials:
    """Return credentials that every engine started here accepts."""
    return Credentials(secret=secret or secrets.token_hex(16), tenant="tenant:local", policy_version="policy:1")


class EngineProcess:
    def __init__(
        self,
        command: Sequence[str],
        folder: Path,
        credentials: Credentials,
        *,
        persist: bool = True,
        env: Mapping[str, str] | None = None,
        flags: Sequence[str] = (),
    ) -> None:
        self.command = tuple(command)
        self.folder = folder
        self.credentials = credentials
        self.env = dict(env or {})
        self.port, self._metrics_port = net.free_port(), net.free_port()
        self.endpoint = f"{'tls' if '--tcp-tls-cert' in flags else 'tcp'}://{net.LOOPBACK}:{self.port}"
        self.metrics_url = f"http://{net.LOOPBACK}:{self._metrics_port}/metrics"
        self.socket_path = str(folder / "s.sock")
        self.signed = False
        self._tcp_only = False
        self._anonymous = "--auth-mode=none" in flags
        self._flags = [*flags, *(["--persist-dir", str(folder / "data")] if persist else [])]
        self._signer_key = secrets.token_hex(16)
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int:
        assert self._process, "not started"
        return self._process.pid

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    async def start(self) -> None:
        if self.running:
            return
        first = self._process is None
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            if first and self.command != BUNDLED:
                usage = subprocess.run(
                    [*self.command, "--help"],
                    env={"PATH": os.environ.get("PATH", "")},
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    timeout=10,
                    check=False,
                )
                self.signed = b"--checkpoint-interval" not in usage.stdout and b"--tcp-tls-cert" in usage.stdout
                self._tcp_only = b"--tcp-only" in usage.stdout
            self._spawn()
        except (OSError, subprocess.SubprocessError) as error:
            cause = f"cannot run {self.command[0]}: {errors.describe(error)}"
            raise errors.FleetError(cause, "Give the path of an epistemic-graph-server binary.") from None
        try:
            await self._wait_until_up()
            if first and self.signed and not self._anonymous:
                await self.register(self.credentials.claims()["agent_id"], "System", bootstrap=True)
        except BaseException:
            await self.kill()
            raise

    def _spawn(self) -> None:
        claims = self.credentials.claims()
        signer = {claims["principal"]: {"key": self._signer_key, "allowed_roles": ["reader"], "may_grant_system": True}}
        # A bare environment: the operator's own would point this engine at a real fleet's socket or data.
        env = {"PATH": os.environ.get("PATH", ""), "HOME": str(self.folder)}
        env |= {"TMPDIR": str(self.folder)}  # where 2.23 keeps its SQL tables
        env |= {"GRAPH_SERVICE_AUTH_SECRET": self.credentials.secret}
        if self.command == BUNDLED:
            env |= {"PYTHONPATH": str(Path(__file__).parents[1])}
        if self.signed:
            env |= {
                "EPISTEMIC_GRAPH_REQUIRE_OIDC": "false",
                "EPISTEMIC_GRAPH_AUDIENCE": claims["audience"],
                "EPISTEMIC_GRAPH_TENANT": claims["tenant"],
                "EPISTEMIC_GRAPH_POLICY_VERSION": claims["policy_version"],
            }
        if self.signed and not self._anonymous:
            env |= {"EPISTEMIC_GRAPH_SIGNER_KEYS_JSON": json.dumps(signer)}
        flags = ["--tcp-addr", f"{net.LOOPBACK}:{self.port}"]
        if not self._anonymous:  # which forbids any other listener
            flags += ["--metrics-addr", f"{net.LOOPBACK}:{self._metrics_port}"]
        flags += ["--tcp-only"] if self._tcp_only else ["--socket-path", "s.sock"]  # relative: socket paths are short
        with (self.folder / "log").open("ab") as log:
            self._process = subprocess.Popen(
                [*self.command, *flags, *self._flags],
                cwd=self.folder,
                env=env | self.env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=die_with_parent,
            )

    async def _wait_until_up(self) -> None:
        deadline, last = asyncio.get_running_loop().time() + 30, ""
        async with WritingClient(self.endpoint, self.credentials, signed=self.signed, timeout=5) as client:
            while self.running and asyncio.get_running_loop().time() < deadline:
                try:
                    await client.hello()
                except errors.EngineError as error:  # after a crash, a signed engine refuses good credentials briefly
                    last = f" ({error.cause})"
                    await asyncio.sleep(0.02)
                else:
                    return
        said = (self.folder / "log").read_text(errors="replace").strip()[-300:] or "nothing"
        if self.credentials.secret:
            said = said.replace(self.credentials.secret, "***")
        raise errors.FleetError(f"{self.command[0]} did not come up{last}; it said: {said}", "Is it an engine server?")

    async def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def disk_image(self) -> Image:
        """Return what a backup of the disk would hold now."""
        data = self.folder / "data"
        self.freeze()
        try:
            return {str(path.relative_to(data)): path.read_bytes() for path in data.rglob("*") if path.is_file()}
        finally:
            self.thaw()

    async def swap_disk(self, image: Image) -> None:
        """Kill it, and start it on that disk. An image with no files gives an empty one."""
        await self.kill()
        data = self.folder / "data"
        # Files that stay are written in place, as a signed engine refuses a store whose inode has changed.
        for path in [path for path in data.rglob("*") if path.is_file()]:
            if str(path.relative_to(data)) not in image:
                path.unlink()
        for name, content in image.items():
            (data / name).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            (data / name).touch(mode=0o600)
            (data / name).write_bytes(content)
        if not image:
            shutil.rmtree(data, ignore_errors=True)
            self._process = None  # as new: a signed engine needs its first identity again
        await self.start()

    def freeze(self) -> None:
        """Return once every thread has stopped. Until then, one that is running can still answer a request."""
        os.kill(self.pid, signal.SIGSTOP)
        if hasattr(os, "waitid"):
            os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def thaw(self) -> None:
        os.kill(self.pid, signal.SIGCONT)

    async def register(self, agent_id: str, role: str, *, roles: Sequence[str] = (), bootstrap: bool = False) -> None:
        """Register an identity on a signed engine. A fresh store serves nobody until its first one."""
        signer = replace(self.credentials, scopes=("security:bootstrap",)) if bootstrap else self.credentials
        claims, key = signer.claims(), secrets.token_hex(16)
        params: dict[str, Any] = {"agent_id": agent_id, "role": role, "teams": [], "signature": "", "roles": [*roles]}
        body = {"method": "RegisterIdentity", "params": params}
        params["signature"] = identity_signature(claims, key, msgpack.packb(body), self._signer_key)
        token = auth.signed_token(signer, 1, COMMONS, body, key=key)
        request = {"id": 1, "graph": COMMONS, "auth_token": token, "agent_id": claims["agent_id"], **body}
        connection = await Connection.open(address(self.endpoint), signer.tls, net.LOOPBACK)
        try:
            reply = await asyncio.wait_for(
                connection.send(1, "RegisterIdentity", auth.pack(request), Wanted(limit=1 << 20)), 30
            )
        finally:
            connection.close()
        if reply.get("error"):
            raise auth.refusal(reply["error"], reply.get("error_detail"))


def identity_signature(claims: Mapping[str, Any], idempotency_key: str, body: bytes, signer_key: str) -> str:
    def sized(value: str | bytes | list[str]) -> bytes:
        if isinstance(value, list):
            return sized(struct.pack(">Q", len(value))) + b"".join(map(sized, value))
        data = value.encode() if isinstance(value, str) else value
        return struct.pack(">Q", len(data)) + data

    names = ("principal", "tenant", "audience", "agent_id", "roles", "scopes", "policy_version", "delegation")
    fields = ["eg-register-identity-v2", *(claims[name] for name in names), idempotency_key, COMMONS, body]
    digest = hashlib.sha256(b"".join(map(sized, fields))).digest()
    return f"{claims['principal']}:{hmac.digest(signer_key.encode(), digest, 'sha256').hex()}"
