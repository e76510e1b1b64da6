"""An SQL table of a 2.x engine: what a backup keeps of it, and the statements that make it again."""

import math
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import msgpack

FORMAT = 1
TYPES = {"Int64": "BIGINT", "Float64": "DOUBLE", "Utf8": "TEXT", "Boolean": "BOOLEAN", "Binary": "BYTEA"}
VECTOR = "VECTOR"
TABLE = "the SQL table "  # before a table's name, where a message or a report would have a graph's
_STATEMENT_BYTES = 200_000

Row = Sequence[Any]


@dataclass(frozen=True)
class SqlColumn:
    name: str
    type: str
    is_nullable: bool
    is_unique: bool = False


@dataclass(frozen=True)
class SqlTable:
    name: str
    columns: tuple[SqlColumn, ...]
    rows: Sequence[Row] = ()
    view: str = ""  # the query, if it is a view

    def packed(self) -> bytes:
        columns = list(map(astuple, self.columns))
        document = {"format": FORMAT, "name": self.name, "columns": columns, "rows": self.rows, "view": self.view}
        return zlib.compress(msgpack.packb(document), 1)

    @classmethod
    def unpacked(cls, data: bytes) -> "SqlTable":
        """Raise ValueError if the data is damaged."""
        try:
            found = msgpack.unpackb(zlib.decompress(data))
            if found["format"] != FORMAT:
                raise ValueError(f"it has format {found['format']}, so upgrade fleetctl")
            return cls(
                found["name"], tuple(SqlColumn(*each) for each in found["columns"]), found["rows"], found["view"]
            )
        except (zlib.error, KeyError, TypeError) as error:
            raise ValueError(f"it is not a saved table ({error})") from None

    def has_the_shape_of(self, other: "SqlTable") -> bool:
        mine, theirs = ([(column.name, column.type) for column in each.columns] for each in (self, other))
        return self.view == other.view and (bool(self.view) or mine == theirs)

    def rows_lacking_in(self, other: "SqlTable") -> list[Row]:
        there, lacking = Counter(map(msgpack.packb, other.rows)), []
        for row in self.rows:
            there[packed := msgpack.packb(row)] -= 1
            if there[packed] < 0:
                lacking.append(row)
        return lacking

    def equals(self, other: "SqlTable") -> bool:
        return self.has_the_shape_of(other) and len(self.rows) == len(other.rows) and not self.rows_lacking_in(other)

    def rows_to_merge_into(self, other: "SqlTable") -> list[Row]:
        """Return the rows that it lacks, less those whose key it has."""
        keys = [place for place, column in enumerate(self.columns) if column.is_unique]
        taken = {(place, repr(row[place])) for place in keys for row in other.rows if row[place] is not None}
        return [row for row in self.rows_lacking_in(other) if taken.isdisjoint((at, repr(row[at])) for at in keys)]

    def creation(self, name: str) -> str:
        if self.view:
            return f"CREATE VIEW {quoted(name)} AS {self.view}"
        primary = next((each for each in self.columns if each.is_unique and not each.is_nullable), None)
        columns = (
            f"{quoted(each.name)} {each.type}"
            + (" PRIMARY KEY" if each is primary else " NOT NULL" * (not each.is_nullable) + " UNIQUE" * each.is_unique)
            for each in self.columns
        )
        return f"CREATE TABLE {quoted(name)} ({', '.join(columns)})"

    def insertions(self, name: str, rows: Sequence[Row]) -> Iterator[str]:
        """Raise ValueError for a value that no statement can write."""
        into = f"INSERT INTO {name if is_plain(name) else quoted(name)}"  # 2.23 takes quotes here for part of the name
        start = f"{into} ({', '.join(quoted(column.name) for column in self.columns)})"
        batch, size = list[str](), 0
        for row in rows:
            values = [_literal(value, column.type) for value, column in zip(row, self.columns, strict=True)]
            if any(value.startswith("decode(") for value in values):  # VALUES takes only plain literals
                given = {
                    quoted(each.name): value
                    for each, value in zip(self.columns, values, strict=True)
                    if value != "NULL"
                }
                yield f"{into} ({', '.join(given)}) SELECT {', '.join(f'{given[each]} AS {each}' for each in given)}"
                continue
            batch.append(f"({', '.join(values)})")
            if (size := size + len(batch[-1])) > _STATEMENT_BYTES:
                yield f"{start} VALUES {', '.join(batch)}"
                batch, size = [], 0
        if batch:
            yield f"{start} VALUES {', '.join(batch)}"


def is_plain(name: str) -> bool:
    return name.isascii() and name.isidentifier()


def for_reading(name: str) -> str:
    """A query finds a table with a plain name only in lower case."""
    return quoted(name.lower() if is_plain(name) else name)


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _literal(value: Any, kind: str) -> str:
    if value is None:
        return "NULL"
    if kind == "BYTEA":
        return f"decode('{bytes(value).hex()}', 'hex')"
    if kind == VECTOR and all(isinstance(each, float) and math.isfinite(each) for each in value):
        return f"'{list(value)}'"
    if kind == "TEXT" and isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if isinstance(value, int | float) and math.isfinite(value) and not (isinstance(value, int) and value <= -(2**63)):
        return repr(value)
    raise ValueError(f"it holds a value that no statement can write again, in a column of type {kind}")
