"""How each kind of value in a config file is read. A reader raises InputError for a value that it cannot accept."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from console.settings import paths
from console.settings.secrets import SECRETS
from console.support import files, levels, numbers, places, text, typed_path
from console.support.places import Place
from probes import endpoints
from probes.errors import InputError
from probes.placement import PlacementMode

_TRUE = ("true", "1", "yes", "y", "on", "enabled")
_FALSE = ("false", "0", "no", "n", "off", "disabled")
_LARGEST_FRAME = 4_000_000_000
_LEAST_MEMORY = 50_000_000
COMMANDS = ("pause", "switch", "resume", "restart")  # the operator's own, for a shell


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


Reader = Callable[[Any], Any]


def string(value: object) -> str:
    if not isinstance(value, str):
        raise InputError("expected text in quotes")
    return value.strip()


def command(value: object) -> str:
    """An empty one would succeed, and we would report that it had done its job."""
    line = string(value)
    if not line:
        raise InputError("this command is empty. Fill it in, or take the line out")
    return line


def boolean(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in (*_TRUE, *_FALSE):
        raise InputError(f"'{value}' is not true or false")
    return word in _TRUE


def strings(value: object) -> tuple[str, ...]:
    if isinstance(value, list):
        return tuple(filter(None, map(string, value)))
    return endpoints.parse_list(string(value))


def url(value: object) -> str:
    typed = string(value)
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
    """Escape the password, or one such as 123/abc would be read as a port and a path, and sent to the wrong host."""
    scheme, _, rest = url.partition("://")
    login, _, address = rest.rpartition("@")
    is_a_query = re.search(r"\?[\w-]+=", login)
    if not login or is_a_query:
        return url
    user, colon, password = (quote(unquote(part), safe="") for part in login.partition(":"))
    return f"{scheme}://{user}{':' if colon else ''}{password}@{address}"


def metrics_url(value: object) -> str:
    address = url(value)
    return address if urlsplit(address).path else f"{address}/metrics"


def dial_address(value: object) -> str:
    typed = string(value)
    endpoint = typed if "://" in typed or typed.startswith("/") else f"tcp://{typed}"
    endpoints.address(endpoint)
    return endpoint


def path(value: object) -> Path:
    return paths.config_path().parent / typed_path.parse(string(value))


def place(value: object) -> Place:
    place = places.parse(string(value))
    return paths.config_path().parent / place if isinstance(place, Path) else place


def seconds(value: object) -> float:
    seconds = float(numbers.parse(str(value).lower(), "seconds"))  # under a day, M cannot be months
    if not 0.05 <= seconds <= 86400:
        raise InputError(f"{value} is not between 50ms and a day")
    return seconds


def period(value: object) -> float:
    seconds = float(numbers.parse(value, "seconds"))
    if seconds < 1 or not str(value).strip()[-1].isalpha():
        raise InputError(f'{value} is not a time of a second or more, with its unit, such as "5min"')
    return seconds


def long_period(value: object) -> float:
    numbers.refuse_minutes_or_months(str(value))
    return period(value)


def snapshot_size(value: object) -> int:
    size = int(numbers.parse(value, "bytes"))
    if not 1e6 <= size <= _LARGEST_FRAME:
        raise InputError(
            f"{value} is not between 1MB and {text.size(_LARGEST_FRAME)}, the most that an engine can send"
        )
    return size


def memory_size(value: object) -> int:
    size = int(numbers.parse(value, "bytes"))
    if size < _LEAST_MEMORY:
        raise InputError(f'{value} is less memory than any engine needs. Give a unit, as in "8GiB"')
    return size


def number(unit: str = "count") -> Reader:
    return lambda value: float(numbers.parse(value, unit))


def placement(value: object) -> PlacementMode:
    word = string(value).lower()
    try:
        return PlacementMode(word)
    except ValueError:
        raise InputError(files.unknown(word, PlacementMode, "placement")) from None


def map_of(read: Reader) -> Reader:
    return lambda table: read_table(table, dict.fromkeys(table if isinstance(table, dict) else (), read))


def panels(tables: object) -> tuple[Panel, ...]:
    keys = dict.fromkeys(("title", "query", "unit"), string)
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


def headers(table: object) -> dict[str, str]:
    headers: dict[str, str] = map_of(string)(table)
    for name, value in headers.items():
        if not re.fullmatch(r"[\w-]+", name, re.ASCII) or not re.fullmatch(r"[ -~]*", value):
            raise InputError(f"'{name}' is not a header with a plain ASCII value")
        if name.lower() in ("authorization", "cookie"):
            raise InputError(f"{name}: secrets do not go in this file; use prometheus_token_file or _password_file")
    return headers


def port(value: object) -> int:
    return numbers.whole(value, least=1, most=65535)


def labels(table: object) -> dict[str, str]:
    labels: dict[str, str] = map_of(string)(table)
    for name in labels:
        if not (name.isascii() and name.isidentifier()):
            raise InputError(f"'{name}' is not a Prometheus label name")
    return labels


def commands(table: object) -> dict[str, str]:
    return read_table(table, dict.fromkeys(COMMANDS, command))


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
