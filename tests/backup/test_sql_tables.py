"""SQL tables in backups, on the engines that have them."""

from dataclasses import replace

import pytest

from console.backup.restore_report import GraphResult
from console.drills.proof import prove
from console.settings.access import Access
from console.store.backup_folder import BackupFolder
from console.tui.link import Live
from probes import errors
from probes.engine.client import unwrap
from tests.helpers import peers
from tests.helpers.driver import opened
from tests.helpers.graphs import types

pytestmark = pytest.mark.slow
ORDERS = "CREATE TABLE orders (id BIGINT PRIMARY KEY, s TEXT, f DOUBLE, b BOOLEAN, j JSON, y BYTEA, v VECTOR(2))"


async def sql(site, query):
    reply = unwrap(await site.clients[site.first].call("Sql", params={"query": query, "params_msgpack": b""}))
    return [unwrap(bytes(row)) for row in reply["rows"]]


@pytest.mark.parametrize("version", ["2.23.0", "2.27.7"])
async def test_a_table_comes_back_with_its_rows_and_its_key(real_site, version):
    site = await real_site(version)
    await sql(site, ORDERS)
    await sql(site, """INSERT INTO orders (id, s, f, b, j, v) VALUES (1, 'a''); --\\', -1e-9, true, '{}', '[0.1,2]')""")
    await sql(site, """INSERT INTO orders (id, s, y) SELECT -2, 'é\n', decode('00ff', 'hex')""")
    rows = await sql(site, "SELECT * FROM orders")
    unknown = await site.run("snapshot", "save", "--all", "-o", site.folder)
    assert unknown.code == 1 and '"orders" = ["id"]' in unknown.err
    site.rig.configure(table_keys={"orders": ("id",)})
    assert (await site.back_up()).manifest.is_whole
    proof, _ = await prove(site.rig.settings, BackupFolder(site.folder), binary=peers.command(version)[0])
    assert (proof.fault, proof.engine) == ("", f"engine {version}")

    await sql(site, "DROP TABLE orders")
    await site.wipe()
    done = await site.restore(site.first)
    assert done.ok and any("key-value" in note for note in done.outcome.notes)
    assert sorted(await sql(site, "SELECT * FROM orders"), key=repr) == sorted(rows, key=repr)
    with pytest.raises(errors.EngineError):
        await sql(site, "INSERT INTO orders (id) VALUES (1)")

    await sql(site, """UPDATE orders SET s = 'later' WHERE id = -2""")
    await sql(site, "DELETE FROM orders WHERE id = 1")
    for wish, result in (({}, "set aside"), ({"merge": True}, "merged"), ({"replace": True}, "replaced")):
        assert [each.result for each in (await site.restore(**wish)).tables] == [GraphResult(result)]
        assert (await sql(site, """SELECT count(*) FROM orders WHERE s = 'later' """) == [[1]]) == (
            result != "replaced"
        )


async def test_a_long_table_is_not_cut_off(real_site):
    site = await real_site("2.23.0")
    await sql(site, "CREATE TABLE Long (n INT)")
    await sql(site, "CREATE VIEW few AS SELECT n FROM long WHERE n < 3")
    await sql(site, f"INSERT INTO Long (n) VALUES {', '.join(f'({n})' for n in range(50_010))}")
    assert (await site.back_up()).manifest.is_whole
    await sql(site, "DROP VIEW few")
    await sql(site, "DROP TABLE Long")
    assert (await site.restore()).ok
    assert (
        await sql(site, "SELECT count(DISTINCT n) FROM long") == [[50_010]]
        and len(await sql(site, "SELECT * FROM few")) == 3
    )


async def test_tables_that_vanish_from_an_intact_shard_are_named_kept_and_restored(real_site):
    site = await real_site("2.23.0")
    await sql(site, "CREATE TABLE readings (n INT)")
    await sql(site, "INSERT INTO readings (n) VALUES (7)")
    having = (await site.back_up()).manifest
    unproved = await site.run("snapshot", "verify", site.folder, "--restore", env={"PATH": "/usr/bin:/bin"})
    assert unproved.code == 1 and "--binary" in unproved.err and BackupFolder(site.folder).proof() is None
    BackupFolder(site.folder).add_manifest(replace(having, started_at=1, finished_at=2))
    await sql(site, "DROP TABLE readings")
    assert (await site.back_up()).gone == ["the SQL table readings"]
    site.prune(older_than=3600)
    assert any(f"--backup {having.id}" in note for note in (await site.restore(site.first)).outcome.notes)
    assert (await site.restore(site.first, backup=having.id)).ok and await sql(site, "SELECT * FROM readings") == [[7]]


@pytest.mark.parametrize("is_replaced", [False, True])
async def test_a_dead_shards_tables_go_only_where_the_operator_says(real_site, engines, is_replaced):
    site = await real_site("2.23.0", shards=3)
    dead, *others = site.clients
    await sql(site, "CREATE TABLE readings (n INT)")
    await sql(site, "INSERT INTO readings (n) VALUES (7)")
    await site.back_up()
    await site.engines[dead].kill()
    recover = ("recover", dead, "--pause", "true", "--switch", "true", "--resume", "true", "--yes")
    if is_replaced:
        heir = await engines("2.23.0")
        site.clients[heir.endpoint], site.first = heir.client, heir.endpoint
        done = await site.ok(*recover, "--with", heir.endpoint)
    else:
        before = [await types(site.clients[shard]) for shard in others]
        asked = await site.run(*recover, "--drop")
        assert asked.code == 1 and f"recover {dead} --drop --tables-to {dead}=SHARD" in " ".join(asked.err.split())
        for wrong in (f"{dead}={dead}", f"{dead}=SHARD", f"tcp://other:1={others[0]}"):
            assert (await site.run(*recover, "--drop", "--tables-to", wrong)).code == 2
        assert [await types(site.clients[shard]) for shard in others] == before
        done = await site.ok(*recover, "--drop", "--tables-to", f"{dead}={others[-1]}")
        site.first = others[-1]
    assert await sql(site, "SELECT * FROM readings") == [[7]] and "Only a backup" not in done.out + done.err
    site.first = others[0]
    with pytest.raises(errors.EngineError):
        await sql(site, "SELECT * FROM readings")


async def test_the_console_asks_where_a_dropped_shards_tables_go(real_site):
    site = await real_site("2.23.0", shards=3)
    dead, _, heir = site.clients
    await sql(site, "CREATE TABLE readings (n INT)")
    await site.back_up()
    await site.engines[dead].kill()
    commands = dict.fromkeys(("pause", "switch", "resume"), "true")
    async with opened(Live(Access(replace(site.rig.settings, commands=commands, backup_dir=site.folder)))) as ui:
        await ui.see("E to recover")
        await ui.press("E")
        await ui.see("Drop it")
        await ui.press("d")
        await ui.see(f"Put the SQL tables of {dead} on:")
        await ui.answer(heir)
        await ui.see("the SQL table readings")
        await ui.answer("recover")
        await ui.see("Recovered")
    site.first = heir
    assert await sql(site, "SELECT count(*) FROM readings") == [[0]]
