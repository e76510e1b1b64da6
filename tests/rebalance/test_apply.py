import asyncio

import pytest

from console.change.throttle import Limits
from console.drills import local
from console.rebalance import apply
from console.rebalance.writers import Writers, shell
from console.settings.access import Access
from console.store import open_plans
from console.store.stage import Clients
from probes.errors import FleetError
from tests.helpers.graphs import props, put, read, sample, until


class Operator:
    """The three commands, acting on the bundled gateway. `during` may do more, or fail, in any of them."""

    def __init__(self, pair):
        self.pair, self.ran, self.during = pair, [], {}
        pair.rig.configure(gateway=pair.fleet.gateway.url)

    def action(self, name, effect):
        async def run():
            self.ran.append(name)
            if name in self.during:
                await self.during.pop(name)()
            await effect()

        return run

    async def apply(self):
        rig = self.pair.rig
        writers = Writers(*(self.action(*item) for item in vars(local.writers(self.pair.fleet, rig.plan)).items()))
        async with Access(rig.settings) as access:
            return await apply.apply(access, rig.plan, rig.path, writers, limits=Limits(), report=lambda _: None)

    def state(self):
        gateway = self.pair.fleet.gateway
        flagged = any(
            move.paused for move in open_plans.unfinished(self.pair.rig.settings.state_dir, gateway.placement.endpoints)
        )
        assert flagged == gateway.paused, "paused writers must show in status"
        return (
            "paused" if gateway.paused else "running",
            "new" if self.pair.fleet.endpoints == self.pair.rig.plan.new else "old",
        )


async def fail():
    raise FleetError("it broke")


async def test_a_whole_move_with_a_last_moment_write(pair):
    operator = Operator(pair)
    operator.during["pause"] = lambda: pair.old.add_node("a", "last", props())
    outcomes = await operator.apply()
    assert [(outcome.step, outcome.changed) for outcome in outcomes] == [("copy", 4), ("cutover", 1), ("cleanup", 4)]
    assert (operator.ran, operator.state()) == (["pause", "switch", "resume"], ("running", "new"))
    assert "last" in (await read(pair.new, "a")).nodes
    await operator.apply()
    assert len(operator.ran) == 3


async def test_writers_are_not_paused_when_the_copy_is_incomplete(pair):
    await put(pair.new, "a", sample(9))
    operator = Operator(pair)
    assert not (await operator.apply())[-1].ok
    assert operator.ran == []


async def test_a_failed_cutover_resumes_on_the_old_list(pair):
    operator = Operator(pair)
    operator.during["pause"] = lambda: pair.new.add_node("a", "theirs", props())
    outcomes = await operator.apply()
    assert outcomes[-1].notes == ["The writers were resumed on the old list. Pause them before any cutover by hand."]
    assert (operator.ran, operator.state()) == (["pause", "resume"], ("running", "old"))


@pytest.mark.parametrize("trouble", ["the command", "a shard"])
async def test_any_failure_in_the_pause_resumes_too(pair, trouble):
    operator = Operator(pair)
    operator.during["pause"] = fail if trouble == "the command" else pair.target.kill
    with pytest.raises(FleetError, match="resumed on the old list"):
        await operator.apply()
    assert operator.state() == ("running", "old")
    await pair.target.start()
    with pytest.raises(FleetError, match="no complete cutover"):
        await pair.rig.step("cleanup")


@pytest.mark.parametrize(("name", "side"), [("switch", "old"), ("resume", "new")])
async def test_a_failed_switch_or_resume_is_loud_and_a_second_run_finishes(pair, name, side):
    operator = Operator(pair)
    operator.during[name] = fail
    with pytest.raises(FleetError, match="WRITERS ARE STILL PAUSED"):
        await operator.apply()
    assert operator.state() == ("paused", side)
    await pair.source.kill()
    with pytest.raises(FleetError, match="WRITERS ARE STILL PAUSED"):
        await operator.apply()
    await pair.source.start()
    assert (await operator.apply())[-1].ok
    assert operator.state() == ("running", "new")


@pytest.mark.parametrize(("name", "side"), [("pause", "old"), ("switch", "new"), ("resume", "new")])
async def test_an_interruption_never_leaves_writers_paused(pair, name, side):
    operator, release = Operator(pair), asyncio.Event()
    operator.during[name] = release.wait
    task = asyncio.ensure_future(operator.apply())
    await until(lambda: name in operator.ran)
    task.cancel()
    await asyncio.sleep(0)
    release.set()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert operator.state() == ("running", side)


async def test_commands_get_the_lists_as_variables_and_their_failures_hide_secrets(pair, tmp_path, monkeypatch):
    monkeypatch.setenv("GRAPH_SERVICE_AUTH_SECRET", "hunter2")
    await shell("switch", f'echo "$FLEETCTL_NEW_ENDPOINTS" > {tmp_path}/list', pair.rig.plan, timeout=30)()
    assert (tmp_path / "list").read_text() == f"{pair.target.endpoint}\n"
    with pytest.raises(FleetError, match=r"exited with 3 \(no \*\*\*\)"):
        await shell("pause", "echo no $GRAPH_SERVICE_AUTH_SECRET; exit 3", pair.rig.plan, timeout=30)()
    with pytest.raises(FleetError, match="did not end"):
        await shell("pause", "sleep 60", pair.rig.plan, timeout=0.1)()


async def test_abort_after_the_switch_needs_the_operator_s_word(pair):
    operator = Operator(pair)
    operator.during["resume"] = fail
    with pytest.raises(FleetError, match="STILL PAUSED"):
        await operator.apply()
    pair.rig.configure(gateway=None)
    with pytest.raises(FleetError, match="--clients old"):
        await pair.rig.step("abort")
    assert "STILL PAUSED" in (await pair.rig.step("abort", clients=Clients.OLD)).notes[0]
