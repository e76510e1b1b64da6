"""The config file: contexts, their keys, and how each key is read."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from console.settings import paths
from console.support import files, levels, numbers, places, text, typed_path
from console.support.command import Command
from console.support.places import Place
from probes import endpoints, web
from probes.errors import InputError
from probes.placement import PlacementMode

FORMAT = 1
_TRUE = ("true", "1", "yes", "y", "on", "enabled")
_FALSE = ("false", "0", "no", "n", "off", "disabled")
_LARGEST_FRAME = 4_000_000_000
_LEAST_MEMORY = 50_000_000
SECRETS = {
    "secret": "GRAPH_SERVICE_AUTH_SECRET",
    "token": "FLEETCTL_TOKEN",
    "api_key": "FLEETCTL_API_KEY",
    "prometheus_token": "FLEETCTL_PROMETHEUS_TOKEN",
    "prometheus_password": "FLEETCTL_PROMETHEUS_PASSWORD",
    "oidc_token": "FLEETCTL_OIDC_TOKEN",
    "backup_key": "FLEETCTL_BACKUP_KEY",
}


@dataclass(frozen=True)
class Thresholds:
    gateway_error_ratio: float = 0.0144
    gateway_p99_s: float = 2.0
    queue_depth: float = 10_000
    queue_growth: float = 1_000
    in_flight_ratio: float = 0.8
    shard_latency_s: float = 0.5
    shard_failure_ratio: float = 0.05
    shard_error_ratio: float = 0.75
    breaker_flaps: float = 3
    hot_factor: float = 3.0
    hot_min_rate: float = 50
    lopsided_factor: float = 2.0
    lopsided_min_graphs: float = 50
    lopsided_min_bytes: float = 100e6
    memory_ratio: float = 0.9
    backup_age_s: float = 26 * 3600
    checkpoint_age_s: float = 0  # 0 for twice the interval that the engine has been seen to keep
    pause_overrun_s: float = 45  # past the plan's estimate


@dataclass(frozen=True)
class Panel:
    """A PromQL chart of the operator's own. With `below`, low values are the bad ones."""

    title: str
    query: str
    unit: str = ""
    warning: float | None = None
    critical: float | None = None
    below: bool = False
    doubt: str = ""  # about what a level means, which is then not applied


@dataclass(frozen=True)
class Config:
    current: str | None = None
    contexts: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def context(self, name: str) -> Mapping[str, Any]:
        if name == "fleetctl-demo" and name not in self.contexts:
            advice = f"To try commands, run {Command('demo', '--serve')}, paste its exports, and leave out --context."
            raise InputError("the console's demo fleet cannot be reached from another shell", advice)
        if not self.contexts:
            raise InputError(
                f"unknown context '{name}': there are none yet", f"See {Command('context', 'add', '--help')}."
            )
        if name not in self.contexts:
            raise InputError(files.unknown(name, self.contexts, "context"), f"See {Command('context', 'list')}.")
        return self.contexts[name]


Reader = Callable[[Any], Any]


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError("expected text in quotes")
    return value.strip()


def _command(value: object) -> str:
    """An empty one would succeed, and we would report that it had done its job."""
    command = _text(value)
    if not command:
        raise InputError("this command is empty. Fill it in, or take the line out")
    return command


def boolean(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in (*_TRUE, *_FALSE):
        raise InputError(f"'{value}' is not true or false")
    return word in _TRUE


def _texts(value: object) -> tuple[str, ...]:
    if isinstance(value, list):
        return tuple(filter(None, map(_text, value)))
    return endpoints.parse_list(_text(value))


def _url(value: object) -> str:
    typed = _text(value)
    if typed[:1] in ("'", '"'):
        raise InputError("the address starts with a quote, as an env file may leave it: take the quotes off")
    url = _with_password_escaped(typed if re.match(r"\w+://", typed) else f"http://{typed}")
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and " " not in url
    except ValueError:
        valid = False
    if not valid or parts.query:  # the value is not quoted back: it may hold a password
        raise InputError("expected an address like http://HOST:PORT")
    return url.rstrip("/")


def _with_password_escaped(url: str) -> str:
    """Or a password such as 123/abc would be read as a port and a path, and sent to a host named for the user."""
    scheme, _, rest = url.partition("://")
    login, _, address = rest.rpartition("@")
    is_a_query = re.search(r"\?[\w-]+=", login)
    if not login or is_a_query:
        return url
    user, colon, password = (quote(unquote(part), safe="") for part in login.partition(":"))
    return f"{scheme}://{user}{':' if colon else ''}{password}@{address}"


def _metrics_url(value: object) -> str:
    url = _url(value)
    return url if urlsplit(url).path else f"{url}/metrics"


def dial_address(value: object) -> str:
    typed = _text(value)
    endpoint = typed if "://" in typed or typed.startswith("/") else f"tcp://{typed}"
    endpoints.address(endpoint)
    return endpoint


def _path(value: object) -> Path:
    return paths.config_path().parent / typed_path.parse(_text(value))


def _place(value: object) -> Place:
    place = places.parse(_text(value))
    return paths.config_path().parent / place if isinstance(place, Path) else place


def _seconds(value: object) -> float:
    seconds = float(numbers.parse(str(value).lower(), "seconds"))  # under a day, M cannot be months
    if not 0.05 <= seconds <= 86400:
        raise InputError(f"{value} is not between 50ms and a day")
    return seconds


def _period(value: object) -> float:
    seconds = float(numbers.parse(value, "seconds"))
    if seconds < 1 or not str(value).strip()[-1].isalpha():
        raise InputError(f'{value} is not a time of a second or more, with its unit, such as "5min"')
    return seconds


def _long_period(value: object) -> float:
    numbers.refuse_minutes_or_months(str(value))
    return _period(value)


def _size(value: object) -> int:
    size = int(numbers.parse(value, "bytes"))
    if not 1e6 <= size <= _LARGEST_FRAME:
        raise InputError(
            f"{value} is not between 1MB and {text.size(_LARGEST_FRAME)}, the most that an engine can send"
        )
    return size


def _memory(value: object) -> int:
    size = int(numbers.parse(value, "bytes"))
    if size < _LEAST_MEMORY:
        raise InputError(f'{value} is less memory than any engine needs. Give a unit, as in "8GiB"')
    return size


def _number(unit: str = "count") -> Reader:
    return lambda value: float(numbers.parse(value, unit))


def _placement(value: object) -> PlacementMode:
    word = _text(value).lower()
    try:
        return PlacementMode(word)
    except ValueError:
        raise InputError(files.unknown(word, PlacementMode, "placement")) from None


def _map_of(read: Reader) -> Reader:
    return lambda table: read_table(table, dict.fromkeys(table if isinstance(table, dict) else (), read))


def _thresholds(table: object) -> Thresholds:
    names = [entry.name for entry in dataclasses.fields(Thresholds)]
    units = {"s": "seconds", "bytes": "bytes"}
    values = read_table(table, {name: _number(units.get(name.rpartition("_")[2], "count")) for name in names})
    if over := [name for name, value in values.items() if name.endswith("_ratio") and value > 1]:
        raise InputError("\n".join(f'{name}: a ratio is at most 1; write 0.05 or "5%"' for name in over))
    return Thresholds(**values)


def _panels(tables: object) -> tuple[Panel, ...]:
    keys = dict.fromkeys(("title", "query", "unit"), _text)
    readers: dict[str, Reader] = {**keys, "warning": str, "critical": str, "below": boolean}
    if not isinstance(tables, list):
        raise InputError("write each panel under [[contexts.NAME.panels]], with double brackets")
    panels = [read_table(table, readers) for table in tables]
    if not all(panel.get("title") and panel.get("query") for panel in panels):
        raise InputError("every panel needs a title and a query")
    if len({panel["title"] for panel in panels}) < len(panels):
        raise InputError("two panels have the same title")
    return tuple(map(_panel, panels))


def _panel(values: dict[str, Any]) -> Panel:
    """A level is in the panel's own unit. One that is in doubt must not stop the whole file from opening."""
    for key in values.keys() & {"warning", "critical"}:
        try:
            values[key] = levels.parse(values[key], values.get("unit", ""), name=key)
        except numbers.Ambiguous as doubt:
            values |= {key: None, "doubt": str(doubt)}
    return Panel(**values)


def _headers(table: object) -> dict[str, str]:
    headers: dict[str, str] = _map_of(_text)(table)
    for name, value in headers.items():
        if not re.fullmatch(r"[\w-]+", name, re.ASCII) or not re.fullmatch(r"[ -~]*", value):
            raise InputError(f"'{name}' is not a header with a plain ASCII value")
        if name.lower() in ("authorization", "cookie"):
            raise InputError(f"{name}: secrets do not go in this file; use prometheus_token_file or _password_file")
    return headers


def _port(value: object) -> int:
    return numbers.whole(value, least=1, most=65535)


def _labels(table: object) -> dict[str, str]:
    labels: dict[str, str] = _map_of(_text)(table)
    for name in labels:
        if not (name.isascii() and name.isidentifier()):
            raise InputError(f"'{name}' is not a Prometheus label name")
    return labels


COMMANDS = ("pause", "switch", "resume", "restart")  # the operator's own, for a shell
KEYS: dict[str, Reader] = {
    **dict.fromkeys(("endpoints", "roles", "scopes"), _texts),
    **dict.fromkeys(("gateway", "prometheus"), _url),
    **dict.fromkeys(("agent_id", "principal", "tenant", "audience", "policy_version"), _text),
    **dict.fromkeys(("affinity_groups", "default_graph", *(f"{name}_command" for name in SECRETS)), _text),
    **dict.fromkeys(
        ("ca_file", "client_cert", "client_key", "engine_binary", *(f"{name}_file" for name in SECRETS)), _path
    ),
    **dict.fromkeys(("affinity", "production", "read_only", "no_bell", "record", "backup_unencrypted"), boolean),
    **dict.fromkeys(("interval", "gateway_interval", "inventory_interval", "timeout", "move_timeout"), _seconds),
    "backup_dir": _place,
    **dict.fromkeys(("backup_every", "prove_every"), _period),
    "keep_within": _long_period,
    **dict.fromkeys(("keep_hourly", "keep_daily", "keep_weekly", "keep_monthly"), numbers.whole),
    "table_keys": _map_of(_texts),
    "placement": _placement,
    "max_snapshot": _size,
    "memory_limit": _memory,
    "dial": _map_of(dial_address),
    "commands": lambda table: read_table(table, dict.fromkeys(COMMANDS, _command)),
    "metrics": _map_of(_metrics_url),
    "metrics_port": _port,
    "nodes": _map_of(_text),
    "prometheus_labels": _labels,
    "prometheus_headers": _headers,
    "prometheus_user": _text,
    "thresholds": _thresholds,
    "panels": _panels,
}


def is_path(key: str) -> bool:
    return KEYS[key] in (_path, _place)


def read_table(table: object, readers: Mapping[str, Reader]) -> dict[str, Any]:
    """Read each key of a TOML table. All faults are raised together, a line each, under their keys."""
    if not isinstance(table, dict):
        raise InputError("expected a table")
    values, faults = {}, []
    for key, raw in table.items():
        if key in SECRETS and f"{key}_file" in readers:
            faults.append(f"{key}: secrets do not go in this file; use {key}_file, {key}_command or ${SECRETS[key]}")
        elif key not in readers:
            faults.append(files.unknown(key, readers))
        else:
            try:
                values[key] = readers[key](raw)
            except InputError as error:
                faults += [f"{key}: {line.removeprefix('the value: ')}" for line in str(error).split("\n")]
    if faults:
        raise InputError("\n".join(faults))
    return values


def read_file(path: Path, readers: Mapping[str, Reader], newest: int) -> dict[str, Any]:
    """A typed TOML file. Its `format` may be left out, and is then 1."""
    document = files.read_toml(path)
    if not document and path != paths.config_path():
        raise InputError(f"{path} is empty", "Check the path; to run with the defaults, give no file.")
    files.check_format(document.pop("format", 1), newest, path)
    try:
        return read_table(document, readers)
    except InputError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).split("\n"))) from None


def _context(table: object) -> dict[str, Any]:
    values = read_table(table, KEYS)
    for name in SECRETS:
        if f"{name}_file" in values and f"{name}_command" in values:
            raise InputError(f"give {name}_file or {name}_command, not both")
    return values


def load() -> Config:
    path = paths.config_path()
    if not path.exists():
        return Config()
    return Config(**read_file(path, {"current": _text, "contexts": _map_of(_context)}, FORMAT))


def save(*, current: str | None = None, add: tuple[str, Mapping[str, Any]] | None = None, remove: str = "") -> None:
    """Change the file, keeping its comments and layout."""
    import tomlkit

    path = paths.config_path()
    document = tomlkit.parse(files.read_text(path) if path.exists() else f"format = {FORMAT}\n")
    if current:
        document["current"] = current
    if add:
        _context(dict(add[1]))
        document.setdefault("contexts", tomlkit.table(is_super_table=True))[add[0]] = dict(add[1])
    if remove:
        document.get("contexts", {}).pop(remove)
        if document.get("current") == remove:
            del document["current"]
    files.write_private(path, tomlkit.dumps(document).encode())


def set_in_context(context: str, key: str, value: str | list[str]) -> None:
    """Change one setting, keeping the file's comments and layout."""
    import tomlkit

    path = paths.config_path()
    document: Any = tomlkit.parse(files.read_text(path))
    document["contexts"][context][key] = value
    files.write_private(path, tomlkit.dumps(document).encode())


def describe(values: Mapping[str, Any]) -> tuple[str, str]:
    """A context's marks and sources, for a list."""
    labels = {"production": "PRODUCTION", "read_only": "read-only"}
    marks = [label for key, label in labels.items() if values.get(key)]
    sources = [web.redact(values[key]) for key in ("gateway", "prometheus") if key in values]
    if "endpoints" in values:
        sources.insert(0, text.plural(len(values["endpoints"]), "shard"))
    return " ".join(marks), ", ".join(sources)
