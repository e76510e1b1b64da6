"""The config file: reading its contexts, and changing it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from console.settings import paths, readers
from console.settings.context import Context, keys_of
from console.settings.readers import Reader, read_table
from console.settings.secrets import SECRETS
from console.support import files, text
from console.support.command import Command
from probes import web
from probes.errors import InputError

FORMAT = 1
KEYS: dict[str, Reader] = {
    **{name: key.reader for name, key in keys_of(Context).items()},
    **{f"{name}_file": readers.path for name in SECRETS},
    **{f"{name}_command": readers.string for name in SECRETS},
}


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


def is_path(key: str) -> bool:
    return KEYS[key] in (readers.path, readers.place)


def read_file(path: Path, keys: Mapping[str, Reader], newest: int) -> dict[str, Any]:
    """Read a TOML file that someone has typed. Its `format` may be left out, and is then 1."""
    document = files.read_toml(path)
    if not document and path != paths.config_path():
        raise InputError(f"{path} is empty", "Check the path; to run with the defaults, give no file.")
    files.check_format(document.pop("format", 1), newest, path)
    try:
        return read_table(document, keys)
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
    return Config(**read_file(path, {"current": readers.string, "contexts": readers.map_of(_context)}, FORMAT))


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
    """Return a context's marks and sources, for a list."""
    labels = {"production": "PRODUCTION", "read_only": "read-only"}
    marks = [label for key, label in labels.items() if values.get(key)]
    sources = [web.redact(values[key]) for key in ("gateway", "prometheus") if key in values]
    if "endpoints" in values:
        sources.insert(0, text.plural(len(values["endpoints"]), "shard"))
    return " ".join(marks), ", ".join(sources)
