"""Endpoint lists, read as the platform's clients read them.

An endpoint is hashed exactly as written, so nothing here tidies one: a suspect list is kept and explained.
"""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from probes.errors import InputError


@dataclass(frozen=True, slots=True)
class Address:
    """Where to connect: a unix socket `path`, or a `host` and `port`."""

    host: str = ""
    port: int = 0
    path: str = ""
    tls: bool = False


def parse_list(text: str) -> tuple[str, ...]:
    """Read a JSON array, or a list with commas. Items are trimmed and blanks dropped; duplicates stay."""
    try:
        items = json.loads(text)
    except (ValueError, RecursionError):
        items = None
    if not isinstance(items, list):
        items = text.split(",")
    return tuple(name for item in items if (name := str(item).strip()))


def address(endpoint: str) -> Address:
    """Return the address behind an endpoint. As for the platform's clients, no scheme means a socket path."""
    scheme, separator, rest = endpoint.partition("://")
    if not separator:
        return Address(path=endpoint)
    if scheme == "unix" and rest:
        return Address(path=rest)
    host, _, port = rest.rpartition(":")
    if scheme in ("tcp", "tls") and host and re.fullmatch(r"[0-9]{1,5}", port) and 0 < int(port) < 65536:
        return Address(host=host.strip("[]"), port=int(port), tls=scheme == "tls")
    raise InputError(f"'{endpoint}' is not an endpoint", "Write tcp://HOST:PORT, tls://HOST:PORT or unix:///PATH.")


def host(endpoint: str) -> str:
    """Return nothing for a socket, or for what is no endpoint."""
    try:
        return address(endpoint).host
    except InputError:
        return ""


def misreadings(endpoints: Sequence[str]) -> list[str]:
    """Return why the platform's clients would not read this list as its author meant it."""
    repeated = [name for name, count in Counter(endpoints).items() if count > 1]
    found = [f"'{name}' is listed twice: clients keep both, but it is one shard" for name in repeated]
    return found + [why for name in dict.fromkeys(endpoints) if (why := misreading(name))]


def misreading(name: str) -> str | None:
    if name[0] in "['\"" or name[-1] in "]'\"":
        return (
            f"{name} keeps its brackets or quotes: the list is not valid JSON, so clients split it at commas "
            "and hash the rest as it stands. Use a plain comma list, or JSON with double quotes"
        )
    if re.search(r"[\s;]", name) and (name.count("://") > 1 or not name.startswith(("unix://", "/"))):
        return f"'{name}' is one endpoint to clients: they split at commas only, not at spaces, newlines or ';'"
    if "://" not in name and re.fullmatch(r"[^/]+:\d+", name):
        return f"'{name}' has no scheme, so clients take it for a socket path. Write tcp://{name}"
    try:
        address(name)
    except InputError as error:
        return str(error).rstrip(".")
    return None
