"""Reading and writing a shard's SQL tables. No call shows a table's keys, so the context states them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from console.change.shard import Shard
from console.graph import sql_table
from console.graph.names import RESERVED
from console.graph.sql_table import Row, SqlColumn, SqlTable, quoted
from console.support import files, text
from probes.engine.client import unwrap
from probes.errors import FleetError

_PAGE = 40_000  # an engine cuts a result off at 50,000 rows, and does not say so
_BEING_RESTORED = f"{RESERVED}restoring"


async def _ask(shard: Shard, query: str) -> list[Any]:
    with shard.asking():
        reply = unwrap(await shard.client.call("Sql", params={"query": query, "params_msgpack": b""}))
    return [unwrap(bytes(row)) for row in reply["rows"]]


async def names(shard: Shard) -> dict[str, bool]:
    """Return each table's name, and whether it is a view."""
    with shard.asking():
        return {name: is_view for name, is_view in (await shard.driver.tables()).items() if name != _BEING_RESTORED}


async def read(shard: Shard, name: str, *, is_view: bool = False) -> SqlTable:
    if is_view:
        queries = dict(await _ask(shard, "SELECT table_name, view_definition FROM information_schema.views"))
        if not queries.get(name):
            raise FleetError("it is a view, and the engine does not show its query")
        return SqlTable(name, (), view=queries[name])
    columns = []
    for column, kind, nullable in await _ask(shard, f"DESCRIBE {sql_table.for_reading(name)}"):
        is_vector = kind.startswith("List(") and "Float32" in kind
        if not (is_vector or kind in sql_table.TYPES):
            raise FleetError(f"its column {column} has the type {kind}, which fleetctl cannot write again")
        columns.append(SqlColumn(column, sql_table.VECTOR if is_vector else sql_table.TYPES[kind], nullable == "YES"))
    rows = await _rows(shard, name)
    if len(rows) >= _PAGE and rows != await _rows(shard, name):
        raise FleetError(
            "it is too long for one call, and changed while it was read", "Pause its writers for a backup."
        )
    return SqlTable(name, tuple(columns), rows)


async def _rows(shard: Shard, name: str) -> list[Row]:
    rows: list[Row] = []
    while True:
        page = await _ask(shard, f"SELECT * FROM {sql_table.for_reading(name)} LIMIT {_PAGE} OFFSET {len(rows)}")
        rows += page
        if len(page) < _PAGE:
            return rows


def with_keys(table: SqlTable, keys: Sequence[str] | None) -> tuple[SqlTable, str]:
    """Return the table with the keys that the context states, and why it would not be restored faithfully, if so."""
    columns = {column.name: [row[place] for row in table.rows] for place, column in enumerate(table.columns)}

    def is_distinct(name: str) -> bool:
        values = [repr(value) for value in columns[name] if value is not None]
        return len(set(values)) == len(values)

    try:
        all(table.insertions(table.name, table.rows))
    except ValueError as error:
        return table, f"{error}."
    if keys is None:  # a primary key is never null, and never repeats
        possible = [column.name for column in table.columns if not column.is_nullable and is_distinct(column.name)]
        why = (
            f"its rows are saved, but no call shows whether {text.some(possible)} is its key. Say so under "
            f'[contexts.NAME.table_keys], as in {quoted(table.name)} = ["{next(iter(possible), "")}"], or [] for none.'
        )
        return table, why if possible else ""
    for key in keys:
        if key not in columns:
            return table, f"table_keys has an {files.unknown(key, columns, 'column')}."
        if not is_distinct(key):
            return table, f"table_keys names {key}, but values repeat in that column."
    return replace(table, columns=tuple(replace(each, is_unique=each.name in keys) for each in table.columns)), ""


async def create(shard: Shard, table: SqlTable, *, keep_the_old_as: str = "") -> None:
    """It gets its name only once it is whole and has been read back."""
    if table.view:
        await _ask(shard, table.creation(table.name))
        return
    await _ask(shard, f"DROP TABLE IF EXISTS {quoted(_BEING_RESTORED)}")
    for statement in (table.creation(_BEING_RESTORED), *table.insertions(_BEING_RESTORED, table.rows)):
        await _ask(shard, statement)
    if not table.equals(await read(shard, _BEING_RESTORED)):
        raise FleetError("it does not read back as it was saved, so it was not put in place")
    if keep_the_old_as:
        await _ask(shard, f"ALTER TABLE {quoted(table.name)} RENAME TO {quoted(keep_the_old_as)}")
    await _ask(shard, f"ALTER TABLE {quoted(_BEING_RESTORED)} RENAME TO {quoted(table.name)}")


async def add_rows(shard: Shard, table: SqlTable, rows: Sequence[Row]) -> None:
    for statement in table.insertions(table.name, rows):
        await _ask(shard, statement)
    if table.rows_to_merge_into(await read(shard, table.name)):
        raise FleetError("it still lacks saved rows after they were written", "Pause its writers, and run this again.")
