"""Recordings: fleet states in a size-capped SQLite file, and a player for them."""

import bisect
import contextlib
import json
import os
import sqlite3
import threading
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import msgspec

from console.support import files
from console.support.command import Command
from console.watch import history
from console.watch.state import FleetState, Inventory, Severity
from console.watch.timeline import Watch
from probes.errors import FleetError, InputError, describe

FORMAT = 1
_APPLICATION_ID = 0x666C7463  # "fltc"
_SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE inventories (id INTEGER PRIMARY KEY AUTOINCREMENT, data BLOB NOT NULL);
CREATE TABLE frames (id INTEGER PRIMARY KEY AUTOINCREMENT, at REAL NOT NULL, inventory INTEGER, data BLOB NOT NULL);
"""


def _pack(value: object) -> bytes:
    return zlib.compress(json.dumps(msgspec.to_builtins(value, enc_hook=Command.line), separators=(",", ":")).encode())


@contextlib.contextmanager
def _errors(path: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError, ValueError, TypeError, zlib.error) as error:
        advice = "Check the path and the free space." if verb == "write" else f"Is it a file from {Command('record')}?"
        raise FleetError(f"cannot {verb} the recording {path}: {describe(error)}", advice) from None


def _open(path: Path, mode: str) -> sqlite3.Connection:
    database = sqlite3.connect(f"{path.resolve().as_uri()}?mode={mode}", uri=True, check_same_thread=False)
    try:
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise InputError(f"{path} is not a fleetctl recording", "Give another file.")
        files.check_format(database.execute("PRAGMA user_version").fetchone()[0], FORMAT, path)
    except BaseException:
        database.close()
        raise
    return database


class Recorder:
    """Appends to a recording, dropping its oldest frames to stay under `max_bytes`."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self._path, self._max_bytes = path, max_bytes
        self._inventory: tuple[Inventory, int | None] | None = None
        self.frames = 0
        with _errors(path, "write"):
            if not path.exists() or not path.stat().st_size:
                os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))
                with contextlib.closing(sqlite3.connect(path)) as new:
                    new.executescript(_SCHEMA)
            self._database = _open(path, "rw")

    def close(self) -> None:
        self._database.close()

    def add(self, state: FleetState) -> None:
        run = self._database.execute
        with _errors(self._path, "write"), self._database:
            if self._inventory is None or self._inventory[0] is not state.inventory:
                row = run("INSERT INTO inventories (data) VALUES (?)", [_pack(state.inventory)]).lastrowid
                self._inventory = (state.inventory, row)
            frame = (state.at, self._inventory[1], _pack(replace(state, inventory=Inventory())))
            newest = run("INSERT INTO frames (at, inventory, data) VALUES (?, ?, ?)", frame).lastrowid
            while self._size() > self._max_bytes:
                if not run("DELETE FROM frames WHERE id = (SELECT min(id) FROM frames) AND id < ?", [newest]).rowcount:
                    raise FleetError("one frame of this fleet is larger than the size cap", "Raise --max-size.")
                run("DELETE FROM inventories WHERE id < (SELECT inventory FROM frames ORDER BY id LIMIT 1)")
        self.frames += 1

    def _size(self) -> int:
        pragmas = ("page_count", "freelist_count", "page_size")
        pages, free, size = (int(self._database.execute(f"PRAGMA {name}").fetchone()[0]) for name in pragmas)
        return (pages - free) * size


class Player:
    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.is_file():
            raise InputError(f"there is no file {path}", f"Make one with {Command('record')}.")
        with _errors(path, "read"):
            self._database = _open(path, "ro")
            self._frames = self._database.execute("SELECT at, id FROM frames ORDER BY at").fetchall()
        if not self._frames:
            raise FleetError(f"{path} holds no frames", f"Let {Command('record')} run for longer.")
        self.start: float = self._frames[0][0]
        self.end: float = self._frames[-1][0]
        self._watch, self._next = Watch(), 0
        self._inventory: tuple[int | None, Inventory] = (None, Inventory())
        self._in_use = threading.Lock()

    def close(self) -> None:
        """Wait for a seek on another thread, as closing the database under that one would crash the process."""
        with self._in_use:
            self._database.close()

    def incidents(self) -> list[tuple[float, Severity]]:
        """Return the time of every frame with a warning or worse. This blocks, on a connection of its own."""
        found = []
        with _errors(self._path, "read"), contextlib.closing(_open(self._path, "ro")) as database:
            for at, data in database.execute("SELECT at, data FROM frames ORDER BY at"):
                _, _, findings = zlib.decompress(data).rpartition(b'"findings":[')  # decoding it all is far slower
                for severity in (Severity.CRITICAL, Severity.WARNING):
                    if f'"severity":"{severity}"'.encode() in findings:
                        found.append((at, severity))
                        break
        return found

    def seek(self, at: float) -> Watch:
        """Return the console's view at that time, with the history and timeline of the quarter hour before.

        This blocks.
        """
        stop = max(1, bisect.bisect_right(self._frames, (at, float("inf"))))
        first = min(stop - 1, bisect.bisect_left(self._frames, (at - history.SPAN_S,)))
        if not first <= self._next <= stop or stop - self._next > 10:  # a new Watch, as the old one is on screen
            self._watch, self._next = Watch(), first
        with self._in_use, _errors(self._path, "read"):
            for index in range(self._next, stop):
                query = "SELECT inventory, data FROM frames WHERE id = ?"
                if row := self._database.execute(query, [self._frames[index][1]]).fetchone():
                    state = msgspec.convert(
                        json.loads(zlib.decompress(row[1])), FleetState, dec_hook=Command.from_stored
                    )
                    self._watch.accept(replace(state, inventory=self._load(row[0])) if index == stop - 1 else state)
        self._next = stop
        return self._watch

    def _load(self, key: int) -> Inventory:
        if key != self._inventory[0]:
            (data,) = self._database.execute("SELECT data FROM inventories WHERE id = ?", [key]).fetchone()
            self._inventory = (
                key,
                msgspec.convert(json.loads(zlib.decompress(data)), Inventory, dec_hook=Command.from_stored),
            )
        return self._inventory[1]
