"""A day in the life of a real stack, compressed.

A monitor runs `status --check` throughout, and nobody may be paged.
"""

import asyncio
import itertools
import json

import pytest

from probes import tasks
from probes.placement import Placement
from tests.helpers.graphs import sample, until, write
from tests.helpers.rig import environment, fleetctl

pytestmark = pytest.mark.slow


class Day:
    def __init__(self, fleet, credentials, folder):
        self.engines = {engine.endpoint: engine for engine in fleet}
        self.listed = list(self.engines)[:2]
        self.credentials, self.folder = credentials, folder
        self.reports = []
        self.quiet = asyncio.Lock()  # held while an alarm would be true

    def client(self, graph):
        return self.engines[Placement(self.listed).owner(graph)].client

    async def run(self, *words, account="operator"):
        return await fleetctl(
            *words, env=environment(self.credentials, self.listed) | {"XDG_STATE_HOME": str(self.folder / account)}
        )

    async def ok(self, *words):
        done = await self.run(*words)
        assert done.code == 0, done.out + done.err

    async def monitor(self):
        while True:
            async with self.quiet:
                done = await self.run("status", "--check", "--json", "--sample", "0.2", account="monitor")
            self.reports.append(
                (done.code, [each["summary"] for each in done.json["findings"] if each["severity"] != "info"])
            )
            await asyncio.sleep(0)

    async def until_it_has_looked_again(self):
        seen = len(self.reports)
        while len(self.reports) < seen + 2:
            assert not self.monitoring.done(), self.monitoring.exception()
            await asyncio.sleep(0.05)


@pytest.mark.parametrize("version", ["0.31.0", "2.23.0"])
async def test_nothing_false_is_raised(engines, credentials, tmp_path, version):
    day = Day([await engines(version) for _ in range(3)], credentials, tmp_path)
    metrics = [f"{json.dumps(name)} = {json.dumps(engine.metrics_url)}" for name, engine in day.engines.items()]
    (tmp_path / "config" / "fleetctl").mkdir(parents=True)
    (tmp_path / "config" / "fleetctl" / "config.toml").write_text(
        "\n".join(["format = 1", 'current = "day"', "[contexts.day.metrics]", *metrics])
    )
    leaving = [f"tenant__giant__project{number}" for number in range(30)]
    sessions = (f"session-{number}" for number in itertools.count())
    short_lived = list(itertools.islice(sessions, 20))
    for graph in [f"tenant__t{number}____commons__" for number in range(16)]:
        await write(day.client(graph), graph, sample(nodes=5))
    for graph in (*leaving, *short_lived):
        await write(day.client(graph), graph, sample(nodes=2))

    async def delete(graphs):
        for graph in graphs:
            await day.client(graph).checkpoint()  # or 0.31 brings its rows back at the restart
            await day.client(graph).delete_graph(graph)

    async def back_up():
        await day.ok("snapshot", "save", "--all", "-o", tmp_path / "backups")

    async def turn_over():
        await delete(short_lived)
        for graph in itertools.islice(sessions, 20):
            await write(day.client(graph), graph, sample(nodes=2))

    async def restart():
        async with day.quiet:
            for engine in day.engines.values():
                await engine.client.checkpoint()
                await engine.crash()

    async def rebalance():
        await day.ok("rebalance", "plan", "--add", list(day.engines)[2], "-o", tmp_path / "plan.json")
        switched = tmp_path / "switched"
        hooks = [
            "--pause",
            "sleep 3",
            "--switch",
            f"touch {switched}; while [ -e {switched} ]; do sleep 0.05; done",
            "--resume",
            "true",
        ]
        applying = asyncio.ensure_future(day.ok("rebalance", "apply", tmp_path / "plan.json", *hooks, "--yes"))
        await until(switched.exists)
        async with day.quiet:
            day.listed = list(day.engines)
        switched.unlink()
        await applying

    monitor = day.monitoring = asyncio.ensure_future(day.monitor())
    for event in (back_up, lambda: delete(leaving), back_up, turn_over, back_up, rebalance, restart, back_up):
        await day.until_it_has_looked_again()
        await event()
    await day.until_it_has_looked_again()
    async with day.quiet:
        await tasks.cancel([monitor])
    assert [report for report in day.reports if report != (0, [])] == []
