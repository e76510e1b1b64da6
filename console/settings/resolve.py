"""What fleetctl is told about a fleet, and where each setting came from."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from console.settings import config, paths
from console.settings.context import Context, keys_of
from console.settings.secrets import SECRETS, Secret
from console.settings.tls import PREFIX as TLS_PREFIX
from console.settings.tls import Tls
from console.support import places
from probes import endpoints, web
from probes.errors import FleetError, InputError
from probes.placement import Affinity, Placement, PlacementMode, has_own_resolver, uses_affinity

HOW_TO_CONNECT = """No fleet is configured. Any one of these is enough:

  export GRAPH_SERVICE_ENDPOINTS=tcp://HOST:PORT,... \\
         GRAPH_SERVICE_AUTH_SECRET=...
  export FLEETCTL_GATEWAY=http://HOST:9000
  export FLEETCTL_PROMETHEUS=http://HOST:9090
  fleetctl context add NAME --gateway URL              to keep it

Or try everything on a local fleet:  fleetctl demo"""
SET_PLACEMENT = (
    "On engine 2.27 your resolver places graphs, so none is called misplaced. "
    'If it hashes the list, add --placement hrw, or set placement = "hrw" in the context.'
)

_ENVIRONMENT = {name: key.variable for name, key in keys_of(Context).items() if key.variable and name != "endpoints"}
_RENAMED = {key: f"MEDULLA_{key.upper()}" for key in ("tenant", "audience", "policy_version")}  # from engine 3.0 on
_ENDPOINT_VARIABLES = {  # in the platform's order of precedence
    "ENGINE_ENDPOINT": "{}",
    "GRAPH_SERVICE_ENDPOINTS": "{}",
    "GRAPH_SERVICE_TCP_ADDR": "tcp://{}",
    "GRAPH_SERVICE_SOCKET": "unix://{}",
}


class NotConfigured(FleetError):
    def __init__(self) -> None:
        super().__init__(HOW_TO_CONNECT)


@dataclass(frozen=True, kw_only=True)
class Settings(Context):
    """A context's keys, once flags and variables have been applied, and what follows from them."""

    context: str | None = None
    secrets: Mapping[str, Secret] = field(default_factory=dict)
    engine_tls: Tls = field(default_factory=Tls)
    placement_given: bool = False
    state_dir: Path = field(default_factory=paths.state_dir)
    origins: Mapping[str, str] = field(default_factory=dict)
    overridden: str = ""  # a warning, when a context was asked for by name and the environment points elsewhere

    @property
    def configured(self) -> bool:
        return bool(self.endpoints or self.gateway or self.prometheus)

    @property
    def flags(self) -> list[str]:
        """Return what a command needs, in the same shell, to act on this fleet as we do."""
        values = {
            "endpoints": ",".join(self.endpoints),
            "gateway": web.redact(self.gateway or ""),
            "prometheus": web.redact(self.prometheus or ""),
            "placement": self.placement,
            "memory_limit": str(self.memory_limit),
        }
        words = ["--context", self.context] if self.context else []
        for key, value in values.items():
            if self.origins.get(key) == (flag := f"--{key.replace('_', '-')}"):
                words += [flag, value]
        return words

    def metrics_url(self, shard: str) -> str | None:
        if shard in self.metrics or not self.metrics_port:
            return self.metrics.get(shard)
        host = endpoints.host(shard)
        return f"http://{f'[{host}]' if ':' in host else host}:{self.metrics_port}/metrics" if host else None

    def require_writable(self) -> None:
        if self.read_only:
            origin = self.origins.get("read_only", "the settings")
            raise FleetError(f"refused: this is read-only (set by {origin})", "Use a context that allows changes.")

    def affinity_for(self, versions: list[str]) -> Affinity | None:
        """Affinity follows the engines' version unless the context sets it. The oldest engine's clients decide."""
        on = all(map(uses_affinity, versions)) if self.affinity is None else self.affinity
        return Affinity(self.affinity_groups) if on else None

    def placement_is_unknown(self, versions: list[str]) -> bool:
        """The clients of signed engines place graphs however the deployment likes, so we must be told."""
        return not self.placement_given and bool(versions) and all(map(has_own_resolver, versions))

    def placement_for(self, shards: tuple[str, ...], versions: list[str]) -> Placement | None:
        if not shards or self.placement is PlacementMode.MANUAL:
            return None
        return Placement(shards, self.affinity_for(versions))


def resolve(flags: Mapping[str, Any] | None = None, env: Mapping[str, str] = os.environ) -> Settings:
    """Take each setting from its flag, or else the environment, or else the context.

    Reports every fault at once, each with its origin.
    """
    given = {key: value for key, value in (flags or {}).items() if value not in (None, False)}
    book = config.load()
    asked = given.pop("context", None)
    name = asked or _from(env, "FLEETCTL_CONTEXT") or book.current
    values = dict(book.context(name)) if name else {}
    origins = dict.fromkeys(values, f"context {name}")
    faults = []
    for key, typed, origin in _overrides(given, env):
        try:
            # A path in a variable is relative to the shell's folder, and not to the config file's.
            value = places.parse(str(typed)).absolute() if config.is_path(key) else config.KEYS[key](typed)
            if not value and key in given:
                raise InputError(f"'{typed}' names nothing. Give a value, or leave the option out")
        except InputError as error:
            faults.append(f"{origin}: {error}")
            continue
        if value:  # so nothing can turn a read-only context writable
            values[key] = value
            origins[key] = origin
    if faults:
        raise InputError("\n".join(faults))
    secrets = _secrets(values, origins, env)
    overridden = _overridden(asked, book.contexts[asked], values, origins) if asked else ""
    values["placement_given"] = "placement" in values
    values["engine_tls"] = Tls.of_the_platform(env)
    if values["engine_tls"] != Tls():
        origins["engine_tls"] = f"${TLS_PREFIX}*"
    return Settings(context=name, secrets=secrets, origins=origins, overridden=overridden, **values)


def _overrides(flags: Mapping[str, Any], env: Mapping[str, str]) -> Iterator[tuple[str, object, str]]:
    """Yield each key, what was typed for it, and where. The weakest comes first."""
    for variable, form in reversed(_ENDPOINT_VARIABLES.items()):
        if env.get(variable, "").strip():
            yield "endpoints", form.format(env[variable].strip()), f"${variable}"
    for key, variable in (*_ENVIRONMENT.items(), *_RENAMED.items()):
        typed = _from(env, variable)
        if typed:
            yield key, typed, f"${variable}"
    for key, typed in flags.items():
        yield key, typed, f"--{key.replace('_', '-')}"


def unquoted(value: str) -> str:
    """Docker's and Kubernetes' env files keep the quotes that a shell would take off."""
    value = value.strip()
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    return value[1:-1].strip() if is_quoted else value


def _from(env: Mapping[str, str], variable: str) -> str:
    """The platform's clients keep the quotes on its own variables, so we must too. `doctor` points them out."""
    value = env.get(variable, "")
    return unquoted(value) if variable.startswith("FLEETCTL_") else value.strip()


def _overridden(name: str, own: Mapping[str, Any], values: Mapping[str, Any], origins: Mapping[str, str]) -> str:
    differing = [origins[key] for key in ("endpoints", "gateway", "prometheus") if values.get(key) != own.get(key)]
    variables = " and ".join(origin for origin in differing if origin.startswith("$"))
    if not variables:
        return ""
    return f"The context {name} is overridden by {variables}: unset that, or this may be another fleet."


def _secrets(values: dict[str, Any], origins: dict[str, str], env: Mapping[str, str]) -> dict[str, Secret]:
    found = {}
    for name, variable in SECRETS.items():
        file = values.pop(f"{name}_file", None)
        command = values.pop(f"{name}_command", "")
        origin = origins.pop(f"{name}_file", "") or origins.pop(f"{name}_command", "")
        if env.get(variable):
            value = env[variable].encode(errors="replace").decode()
            found[name] = Secret(name, value if name == "secret" else unquoted(value))
            origins[name] = f"${variable}"
        elif file or command:
            found[name] = Secret(name, "", file, command)
            origins[name] = f"{origin}: {file or name + '_command'}"
    platforms_own = paths.platform_secret_path()
    if "secret" not in found and os.path.isfile(platforms_own):
        found["secret"] = Secret("secret", file=platforms_own)
        origins["secret"] = str(platforms_own)
    return found


def require_sound(shards: tuple[str, ...]) -> None:
    """Refuse to act on a list that the platform's clients would misread."""
    if faults := endpoints.misreadings(shards):
        raise InputError("; ".join(faults), "Correct the list first: a changed spelling places graphs differently.")
