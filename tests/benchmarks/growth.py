import time
from dataclasses import replace
from datetime import UTC, datetime

from console.store.backup_folder import BackupFolder
from tests.benchmarks.backup import back_up, on_disk
from tests.benchmarks.harness import CREDENTIALS, engines, timed
from tests.benchmarks.move import fill, graph_of
from tests.helpers.graphs import props
from tests.helpers.rig import environment


async def many_backups(root):
    """Two backups are real. The others repeat the second, each with one entry changed, as a run would write them."""
    path = root / "backups"
    async with engines(root, "0.31.0", 1) as (engine,):
        env = environment(CREDENTIALS, [engine.endpoint]) | {"FLEETCTL_BACKUP_DIR": str(path)}

        async def status():
            return min([(await timed("status", "--sample", 0, env=env)).seconds for _ in range(3)])

        await fill(engine, 3000, graph_of(2000))
        await back_up(engine, path)
        size = on_disk(path)
        await engine.client.add_node("g7", "one more", props())
        await back_up(engine, path)
        added, with_two = on_disk(path) - size, await status()
        folder = BackupFolder(path)
        last = folder.backups()[0]
        entries = folder.entries(part := last.shards[engine.endpoint])
        for number in range(3, 301):
            entries[number] = replace(entries[number], raw="")
            now, shards = time.time(), {engine.endpoint: replace(part, contents=folder.add_list(entries))}
            name = datetime.fromtimestamp(now, UTC).strftime("%Y%m%dT%H%M%S.%fZ")
            folder.add_manifest(replace(last, id=name, sequence=number, started_at=now, finished_at=now, shards=shards))
        with_many = await status()
        restored = await timed("snapshot", "restore", "--graph", "g7", "--as", "copy", "--yes", env=env)
        listed = await timed("snapshot", "list", path, "--graph", "g7", env=env)
        idle = await timed("snapshot", "prune", path, "--yes", env=env)
        pruned = await timed("snapshot", "prune", path, "--older-than", 0, "--keep", 150, "--yes", env=env)
    return [
        (
            f"3,000 graphs: one changed node adds {added / 1000:.0f} kB to {size / 1e6:.0f} MB; target 40",
            added < 40_000,
        ),
        *(
            (
                f"300 backups: {what} one graph {done.seconds:.1f} s, {done.peak / 1e6:.0f} MB; targets 2 and 100",
                done.seconds < 2 and done.peak < 100e6,
            )
            for what, done in (("restoring", restored), ("listing", listed))
        ),
        (f"status {with_many:.2f} s, and with 2 backups {with_two:.2f} s; target as fast", with_many < 1.15 * with_two),
        (f"a prune with nothing to do {idle.seconds:.1f} s, and of half of them {pruned.seconds:.1f} s", None),
    ]


ALL = {"many-backups": many_backups}
