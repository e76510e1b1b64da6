"""The way in to one fleet: its settings with their secrets read, and the probes built from them."""

import contextlib
import copy
import resource
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self, TypeVar

from console.settings.resolve import Settings
from console.settings.tls import Tls
from probes.engine.auth import Credentials
from probes.engine.client import EngineClient
from probes.engine.tally import Tally
from probes.errors import FleetError
from probes.gateway import Gateway
from probes.prometheus import Login, Prometheus
from probes.web import Web

AnyClient = TypeVar("AnyClient", bound=EngineClient)
HTTP_TIMEOUT_FACTOR = 2.5  # the gateway and Prometheus do more per reply than an engine does for Health
_SECRET_COMMAND_EVERY_S = 15


def connection_budget() -> int:
    """Return how many sockets one sweep may hold. Three sweeps can run at once, beside our own files."""
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return 300 if soft == resource.RLIM_INFINITY else max(4, min(300, (soft - 64) // 3))


class Access:
    def __init__(self, settings: Settings, *, prompt: bool = True) -> None:
        """This blocks while secrets are read."""

        def token(name: str) -> Callable[[], str] | None:
            return settings.secrets[name].refreshing(prompt=prompt) if name in settings.secrets else None

        def secret(name: str) -> str:
            return settings.secrets[name].read(prompt=prompt) if name in settings.secrets else ""

        self.settings, self.may_prompt = settings, prompt
        self._secret_read_at = time.monotonic()
        self.tallies: dict[str, Tally] = defaultdict(Tally)
        timeout = settings.timeout * HTTP_TIMEOUT_FACTOR
        tls = Tls(settings.ca_file, cert=settings.client_cert, key=settings.client_key)
        self.credentials = Credentials(
            secret=secret("secret"),
            agent_id=settings.agent_id,
            principal=settings.principal,
            tenant=settings.tenant,
            audience=settings.audience,
            policy_version=settings.policy_version,
            roles=settings.roles,
            scopes=settings.scopes,
            oidc_token=token("oidc_token"),
            tls=settings.engine_tls.before(tls).context(),
            tls_name=settings.engine_tls.server_name,
        )
        self.web = Web(timeout=timeout, tls=tls.context())
        self.gateway = self.prometheus = None
        if settings.gateway:
            self.gateway = Gateway(settings.gateway, self.web, token=token("token"), api_key=token("api_key"))
        if settings.prometheus:
            login = Login(
                headers=settings.prometheus_headers,
                token=token("prometheus_token"),
                user=settings.prometheus_user,
                password=token("prometheus_password"),
                ca_file=settings.ca_file,
                client_cert=settings.client_cert,
                client_key=settings.client_key,
            )
            self.prometheus = Prometheus(settings.prometheus, timeout=timeout, login=login)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.web.close()

    def read_the_secret_again(self) -> None:
        """Read the secret again after a shard has refused it, as after a rotation.

        It blocks, and a command is run only now and then.
        """
        source = self.settings.secrets.get("secret")
        if source and (source.file or time.monotonic() - self._secret_read_at > _SECRET_COMMAND_EVERY_S):
            self._secret_read_at = time.monotonic()
            with contextlib.suppress(FleetError):  # the shard's refusal is what gets reported
                self.credentials = replace(self.credentials, secret=source.read(prompt=False))

    def changing(self, **settings: Any) -> Self:
        """Return the same way in, with these settings changed."""
        other = copy.copy(self)
        other.settings = replace(self.settings, **settings)
        return other

    def dialling(self, addresses: Mapping[str, str]) -> Self:
        """Return the same way in, with these shards at other addresses."""
        return self.changing(dial={**self.settings.dial, **addresses})

    def client(self, endpoint: str, *, timeout: float | None = None, signed: bool = False) -> EngineClient:
        """Return a client that can only read."""
        return self.client_of(EngineClient, endpoint, timeout=timeout, signed=signed)

    def client_of(
        self, kind: type[AnyClient], endpoint: str, *, timeout: float | None = None, signed: bool = False
    ) -> AnyClient:
        settings = self.settings
        dial = settings.dial.get(endpoint, endpoint)
        if endpoint.startswith("tls://") or settings.engine_tls.over_tcp:
            dial = dial.replace("tcp://", "tls://", 1)  # a tunnel never drops the encryption
        node = settings.nodes.get(endpoint)
        credentials = replace(self.credentials, node=node) if node else self.credentials
        client = kind(endpoint, credentials, dial=dial, timeout=timeout or settings.timeout, signed=signed)
        client.tally = self.tallies[endpoint]
        return client

    async def gateway_list(self) -> tuple[str, ...] | None:
        """Return the list that the gateway's clients use now; None with no gateway, or one that does not say."""
        if self.gateway is None:
            return None
        topology = await self.gateway.shards(self.settings.move_timeout)
        return tuple(shard.endpoint for shard in topology.shards) or None

    async def endpoints(self) -> tuple[str, ...]:
        """Return our list, else the gateway's, for commands that need the shards themselves."""
        if shards := self.settings.endpoints or await self.gateway_list():
            return shards
        if self.gateway:
            raise FleetError("this gateway does not list the shards", "Set GRAPH_SERVICE_ENDPOINTS.")
        raise FleetError("this needs the shards themselves", "Set GRAPH_SERVICE_ENDPOINTS or FLEETCTL_GATEWAY.")
