"""This account's copy of each fleet's record, and the list that each gateway last gave. Everything here blocks.

They are second opinions, for when the shards or the gateway cannot say. So one that cannot be read or written stops
no command.
"""

import contextlib
import json
from pathlib import Path

import msgspec

from console.settings.resolve import Settings
from console.store.fleet_record import FleetRecord
from console.support import files

FORMAT = 1
_UNREADABLE = (OSError, ValueError, KeyError, TypeError)


def _folder(settings: Settings) -> Path:
    """Two contexts may name their shards alike."""
    return settings.state_dir / "fleets" / files.name_for(repr(settings.context))


def _copies(settings: Settings) -> dict[Path, FleetRecord]:
    found = {}
    for path in _folder(settings).glob("*.json"):
        with contextlib.suppress(*_UNREADABLE):
            document = json.loads(path.read_bytes())
            if document["format"] == FORMAT:
                found[path.stat().st_mtime, path] = msgspec.convert(document, FleetRecord)
    return {path: found[at, path] for at, path in sorted(found, reverse=True)}


def records(settings: Settings) -> list[FleetRecord]:
    """Return this context's records, with the one that changed last first."""
    with contextlib.suppress(OSError):
        return list(_copies(settings).values())
    return []


def keep(settings: Settings, record: FleetRecord) -> None:
    if not record.lists:
        return
    folder = _folder(settings)
    with contextlib.suppress(OSError, files.DiskError), files.alone_in(folder):
        same = {
            path: copy
            for path, copy in _copies(settings).items()
            if copy.is_of_the_same_fleet(record) and (record.fleet or not copy.fleet)
        }
        for copy in same.values():
            record = record.merged(copy)
        path = folder / f"{files.name_for(repr(record.fleet[:1] or record.lists[0].shards))}.json"
        if same != {path: record}:
            files.write_private(path, json.dumps({"format": FORMAT, **msgspec.to_builtins(record)}).encode())
        for other in same.keys() - {path}:
            other.unlink()


def forget(settings: Settings, record: FleetRecord) -> None:
    with contextlib.suppress(OSError):
        for path, copy in _copies(settings).items():
            if copy.is_of_the_same_fleet(record):
                path.unlink()


def _gateway_path(settings: Settings) -> Path:
    return _folder(settings) / "gateways" / f"{files.name_for(settings.gateway or '')}.json"


def gateway_list(settings: Settings) -> tuple[str, ...]:
    """Return no shards if this gateway has never told this account its list."""
    with contextlib.suppress(*_UNREADABLE):
        return msgspec.convert(json.loads(_gateway_path(settings).read_bytes())["shards"], tuple[str, ...])
    return ()


def keep_gateway_list(settings: Settings, shards: tuple[str, ...]) -> None:
    if shards != gateway_list(settings):
        with contextlib.suppress(files.DiskError):
            files.write_json(_gateway_path(settings), {"format": FORMAT, "shards": shards})
