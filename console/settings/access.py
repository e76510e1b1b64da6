"""The way in to one fleet: its settings with their secrets read, and the probes built from them."""

import resource
import ssl
from collections import defaultdict
from collections.abc import Callable
from typing import Self

from console.settings.resolve import Settings
from probes.engine.auth import Credentials
from probes.engine.client import EngineClient
from probes.engine.tally import Tally
from probes.errors import FleetError, describe
from probes.gateway import Gateway
from probes.prometheus import Prometheus
from probes.web import Web

HTTP_TIMEOUT_FACTOR = 2.5  # the gateway and Prometheus do more per reply than an engine does for Health


def connection_budget() -> int:
    """How many sockets one sweep may hold. Three sweeps can run at once, beside our own files."""
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return 300 if soft == resource.RLIM_INFINITY else max(4, min(300, (soft - 64) // 3))


class Access:
    def __init__(self, settings: Settings, *, prompt: bool = True) -> None:
        """Blocks while secrets are read."""

        def token(name: str) -> Callable[[], str] | None:
            return settings.secrets[name].refreshing(prompt=prompt) if name in settings.secrets else None

        def secret(name: str) -> str:
            return settings.secrets[name].read(prompt=prompt) if name in settings.secrets else ""

        self.settings = settings
        self.tallies: dict[str, Tally] = defaultdict(Tally)
        tls, timeout = _tls(settings), settings.timeout * HTTP_TIMEOUT_FACTOR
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
            tls=tls,
        )
        self.web = Web(timeout=timeout, tls=tls)
        self.gateway = self.prometheus = None
        if settings.gateway:
            self.gateway = Gateway(settings.gateway, self.web, token=token("token"), api_key=secret("api_key"))
        if settings.prometheus:
            ca_file = str(settings.ca_file) if settings.ca_file else None
            self.prometheus = Prometheus(
                settings.prometheus, timeout=timeout, token=token("prometheus_token"), ca_file=ca_file
            )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.web.close()

    def client(self, endpoint: str, *, timeout: float | None = None, signed: bool = False) -> EngineClient:
        dial = self.settings.dial.get(endpoint)
        if dial and endpoint.startswith("tls://"):
            dial = dial.replace("tcp://", "tls://", 1)  # a tunnel never drops the encryption
        timeout = timeout or self.settings.timeout
        client = EngineClient(endpoint, self.credentials, dial=dial, timeout=timeout, signed=signed)
        client.tally = self.tallies[endpoint]
        return client

    async def gateway_list(self) -> tuple[str, ...] | None:
        """The list that the gateway's clients use now; None without a gateway."""
        if self.gateway is None:
            return None
        return tuple(shard.endpoint for shard in (await self.gateway.shards(self.settings.move_timeout)).shards)

    async def endpoints(self) -> tuple[str, ...]:
        """Our list, else the gateway's, for commands that need the shards themselves."""
        if shards := self.settings.endpoints or await self.gateway_list():
            return shards
        raise FleetError("this needs the shards themselves", "Set GRAPH_SERVICE_ENDPOINTS or FLEETCTL_GATEWAY.")


def _tls(settings: Settings) -> ssl.SSLContext | None:
    if not (settings.ca_file or settings.client_cert):
        return None
    loading = f"ca_file {settings.ca_file}"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.client_cert:
            loading = f"client_cert {settings.client_cert} and its key"
            context.load_cert_chain(settings.client_cert, settings.client_key, password=b"")
    except OSError as error:
        raise FleetError(f"cannot load {loading}: {describe(error)}", "Give unencrypted PEM files.") from None
    return context
