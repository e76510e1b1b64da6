"""An operator who types commands, reads what they say, and follows their advice."""

import contextlib
import itertools
import json
import re
import shlex
import signal

from tests.helpers.rig import PATIENCE_S
from tests.twin import shell
from tests.twin.fleet import CREDENTIALS

_MOST_TRIES = 16
_EVICTING = re.compile(r"(tcp://\S+) has evicted nodes under its memory budget")
_BUDGET = re.compile(r"[Rr]estart (tcp://\S+) with EPISTEMIC_GRAPH_MEMORY_BUDGET=(\d+)")
_CRASH_OR_CLIENTS = re.compile(r"set aside +(.+?): (tcp://\S+) has restarted.*add --accept-deleted GRAPH instead")


class Stuck(Exception):
    pass


def _with_accepted_deletions(words, others):
    """Having learned that a client emptied a graph, the operator goes on saying so."""
    accepted = {graph for flag, graph in itertools.pairwise(others) if flag == "--accept-deleted"} - set(words)
    return [*words, *(word for graph in sorted(accepted) for word in ("--accept-deleted", graph))]


class Operator:
    def __init__(self, story, *, knows_metrics):
        self._story, self._fleet, self._folder = story, story.ours, story.folder
        (self._folder / "fleetctl").mkdir()
        self.newer_side = None  # the word for --prefer that is true just now, if any is
        self._expects_strays = False  # a command has said that what it deleted may come back
        self._write_the_config(knows_metrics=knows_metrics)

    def _write_the_config(self, *, knows_metrics):
        engines = self._fleet.engines
        lines = ["format = 1", 'current = "twin"', "[contexts.twin]", 'placement = "hrw"', "[contexts.twin.dial]"]
        lines += [f"{json.dumps(name)} = {json.dumps(engine.endpoint)}" for name, engine in engines.items()]
        if knows_metrics:
            lines.append("[contexts.twin.metrics]")
            lines += [f"{json.dumps(name)} = {json.dumps(engine.metrics_url)}" for name, engine in engines.items()]
        (self._folder / "fleetctl" / "config.toml").write_text("\n".join(lines))

    def _variables(self, listed=None, account="state", clock_error=0):
        return {
            "GRAPH_SERVICE_ENDPOINTS": ",".join(listed or self._fleet.listed),
            "GRAPH_SERVICE_AUTH_SECRET": CREDENTIALS.secret,
            "EPISTEMIC_GRAPH_TENANT": CREDENTIALS.tenant,
            "EPISTEMIC_GRAPH_POLICY_VERSION": CREDENTIALS.policy_version,
            "BACKUP_CLOCK_ERROR": str(clock_error),
            "COLUMNS": "1000",
            "FLEETCTL_TIMEOUT": str(PATIENCE_S),
            **dict.fromkeys(("XDG_CONFIG_HOME", "XDG_DATA_HOME", "TMPDIR"), str(self._folder)),
            "XDG_STATE_HOME": str(self._folder / account),
        }

    @contextlib.asynccontextmanager
    async def relay(self, plan, socket):
        words = ["rebalance", "relay", str(plan), "--listen", f"unix://{socket}", "--yes"]
        for _ in range(_MOST_TRIES):
            self._story.log(f"$ fleetctl {shlex.join(words)} &")
            async with shell.running(words, self._variables(), "Relaying at") as reply:
                self._story.log(f"    {reply.said}")
                if reply.code == 0:
                    yield
                    return
            words = _with_accepted_deletions(words, await self._follow(reply.said, words))
        raise Stuck("following its advice does not start the relay")

    async def run(self, *words, trap=None, **circumstances):
        """Type one command, whatever comes of it."""
        words, variables = [str(word) for word in words], self._variables(**circumstances)
        self._story.log(f"$ fleetctl {shlex.join(words)}")
        reply = await shell.fleetctl(words, variables, trap)
        self._story.log("\n".join(f"    {line}" for line in [*reply.said.splitlines()[-30:], f"exit {reply.code}"]))
        was_killed = trap and reply.code == -signal.SIGKILL
        if "Traceback" in reply.said or not (reply.code in (0, 1) or was_killed):
            raise Stuck(f"`fleetctl {shlex.join(words)}` broke, with exit code {reply.code}")
        if "past the relay" in reply.said:
            raise Stuck("fleetctl says that a client wrote past the relay, and none has")
        self._expects_strays |= "Deleted graphs may come back after a restart" in reply.said
        return reply

    async def repair_if_warned(self):
        """Call this after a restart."""
        if self._expects_strays:
            self._expects_strays = False
            await self.see_through("repair", "--yes")

    async def see_through(self, *words, trap=None, **circumstances):
        """Type a command, and follow its advice until it succeeds. A `trap` is for the first try."""
        goal = words = [str(word) for word in words]
        for attempt in range(_MOST_TRIES):
            reply = await self.run(*words, trap=None if attempt else trap, **circumstances)
            if reply.code == 0 and words[:2] == goal[:2]:
                return
            words = goal if reply.code == 0 else await self._follow(reply.said, words)
            goal = _with_accepted_deletions(goal, words)
        raise Stuck(f"following its advice does not finish `fleetctl {shlex.join(goal)}`")

    async def _follow(self, said, words):
        """Do what the message says to the engines, and return the command to type next."""
        budgets = {shard: budget for shard, budget in _BUDGET.findall(said) if int(budget) > self._budget_of(shard)}
        for shard, budget in budgets.items():
            self._story.log(f"the operator restarts {shard} with a budget of {budget}")
            await self._fleet.restart([shard], MEMORY_BUDGET=budget)
        evicting = set(_EVICTING.findall(said))
        if evicting - self._story.evicting:
            raise Stuck(f"{evicting} evicted a tenant, and no client had pushed it over its share")
        for shard in evicting:
            self._story.log(f"the operator restarts {shard} by kill -9, with twice the budget")
            await self._fleet.crash([shard], MEMORY_BUDGET=2 * self._budget_of(shard))
            self._story.evicting.remove(shard)
        if budgets or evicting:
            return words
        if self._story.offloads and "offload" in said:
            await self._story.stop_offloading()
            return words
        if self._story.is_capped and "without EPISTEMIC_GRAPH_MAX_RESIDENT_GRAPHS" in said:
            await self._story.remove_the_cap()
            return words
        if removed_by_clients := self._whose_rows_clients_removed(said, words):
            return [*words, *(word for graph in removed_by_clients for word in ("--accept-deleted", graph))]
        advised = [shlex.split(command) for command in re.findall(r"`fleetctl (?:--context twin )?([^`]*)`", said)]
        for command in filter(self._is_true, advised):
            return [*command, "--yes"] if "--yes" in words and "--yes" not in command else command
        if "give its `metrics` address" in said:
            self._story.log("the operator gives the engines' metrics addresses")
            self._write_the_config(knows_metrics=True)
        for flag in ("--yes", "--leave-behind"):  # what is left behind here is the series of a graph that was cleared
            if flag in said and flag not in words:
                return [*words, flag]
        return words

    def _whose_rows_clients_removed(self, said, words):
        """After its source has crashed, only the operator can know that a graph lacks just what clients removed."""
        asked = _CRASH_OR_CLIENTS.findall(said) if self.newer_side == "source" else []
        graphs = [graph for names, shard in asked for graph in names.split(", ") if self._fleet.owner(graph) == shard]
        return [graph for graph in graphs if graph not in words and self._story.lacks_only_what_clients_deleted(graph)]

    def _budget_of(self, shard):
        """Each step repeats its plan's warnings, also those that the operator has already acted on."""
        return int(self._fleet.engines[shard].env.get("EPISTEMIC_GRAPH_MEMORY_BUDGET", 0))

    def _is_true(self, command):
        """No shard is ever gone for good here. The operator knows what clients did, and says nothing else."""
        if command in (["snapshot", "diff"], ["snapshot", "trim"]) or "--forget" in command:
            return False
        for flag, value in itertools.pairwise(command):
            if flag == "--accept-deleted" and not self._story.lacks_only_what_clients_deleted(value):
                return False
            if flag == "--prefer" and value.rpartition("=")[2] != self.newer_side:
                return False
        if command[:2] == ["snapshot", "restore"] and "--lost" in command:
            return "--merge" in command or "--accept-deleted" in command
        return not {"--lost", "--accept-loss"} & set(command)
