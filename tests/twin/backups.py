"""Backing up, losing a disk, and restoring it. The result must be the data as of the last backup."""

from tests.twin.fleet import SHARDS

_A_YEAR_S = 365 * 86400
_REQUESTS = 120  # about as many as a backup or a restore makes


async def back_up(story):
    """Cron's clock may be wrong, and its list may be the first one."""
    rng, operator = story.rng, story.operator
    crons = {
        "listed": rng.choice([None, SHARDS[:2]]),
        "account": rng.choice(["state", "cron"]),
        "clock_error": rng.choice([0, 0, _A_YEAR_S, -_A_YEAR_S]),
    }
    story.log(f"cron runs with {crons}")
    words = ("snapshot", "save", "--all", "-o", story.backups)
    await operator.run(*words, trap=story.perhaps_writes(within=_REQUESTS), **crons)
    if rng.random() < 0.3:
        await story.push_a_tenant_into_eviction()
    await operator.see_through(*words)
    await operator.see_through("snapshot", "prune", story.backups, "--older-than", "0", "--yes")
    await operator.see_through("snapshot", "verify", story.backups)


async def lose_a_disk(story):
    rng, ours, operator = story.rng, story.ours, story.operator
    shard = rng.choice(ours.listed)
    names = [name for name in story.writable if ours.owner(name) == shard and story.is_calm]
    if not (rng.random() < 0.2 and await _only_an_outdated_cron_backs_up(story)):
        await back_up(story)
    if names and rng.random() < 0.5:
        await _write_what_will_be_lost(story, names)
    story.log(f"{shard} loses its disk")
    await ours.lose_disk(shard)
    story.emptied.add(shard)
    await _carry_on(story, names, removing=True)
    if rng.random() < 0.3:
        await operator.run("snapshot", "save", "--all", "-o", story.backups)
    must_pause = ours.is_signed  # as the prompt says
    trap = None if must_pause else story.at_some_request(lambda _: _carry_on(story, names), within=_REQUESTS)
    words = ("snapshot", "restore", story.backups, "--lost", shard, "--yes")
    await operator.see_through(*words, trap=trap, account=rng.choice(["state", "colleague"]))
    story.emptied.clear()
    await story.crash_and_compare()


async def _only_an_outdated_cron_backs_up(story):
    """Returns whether it exited 0. If not, the operator has been told, and takes a backup."""
    if set(story.ours.listed) == set(SHARDS[:2]):
        return False
    story.log("cron has kept the first list, and nobody else backs up")
    words = ("snapshot", "save", "--all", "-o", story.backups)
    return not (await story.operator.run(*words, listed=SHARDS[:2], account="cron")).code


async def _write_what_will_be_lost(story, names):
    story.log("clients write after the backup, on our fleet alone")
    await story.ours.hang_up()
    doomed = story.clients.on_our_fleet_alone()
    for name in story.rng.choices(names, k=6):
        await doomed.write(name, story.rng.choice([None, None, None, "remove", "delete"]))
    if story.rng.random() < 0.5:
        await story.operator.run("status", "--sample", "0")


async def _carry_on(story, names, *, removing=False):
    """Clients create the missing graphs again, and write nodes that those had. Some they then remove."""
    for fleet in story.fleets:
        await fleet.hang_up()
    for name in story.rng.choices(names, k=3) if names else ():
        if nodes := story.clients.graphs[name].nodes:
            node = story.rng.choice(nodes)
            await story.clients.find_it_missing(name)
            await story.clients.overwrite(name, node)
            if removing and len(nodes) > 1 and story.rng.random() < 0.4:
                await story.clients.remove(name, node)
