"""An operator who types commands, reads what they say, and follows their advice."""

import contextlib
import itertools
import json
import re
import shlex

from tests.twin import shell
from tests.twin.fleet import CREDENTIALS

_MOST_TRIES = 8
_BUDGET = re.compile(r"[Rr]estart (tcp://\S+) with EPISTEMIC_GRAPH_MEMORY_BUDGET=(\d+)")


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
        self._write_config(knows_metrics=knows_metrics)

    def _write_config(self, *, knows_metrics):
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

    async def run(self, *words, **circumstances):
        """Type one command, whatever comes of it."""
        words, variables = [str(word) for word in words], self._variables(**circumstances)
        self._story.log(f"$ fleetctl {shlex.join(words)}")
        reply = await shell.fleetctl(words, variables)
        self._story.log("\n".join(f"    {line}" for line in [*reply.said.splitlines()[-20:], f"exit {reply.code}"]))
        if "Traceback" in reply.said or reply.code not in (0, 1):
            raise Stuck(f"`fleetctl {shlex.join(words)}` broke, with exit code {reply.code}")
        return reply

    async def see_through(self, *words):
        """Type a command, and follow its advice until it succeeds."""
        goal = words = [str(word) for word in words]
        for _ in range(_MOST_TRIES):
            reply = await self.run(*words)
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
        if budgets:
            return words
        if self._story.offloads and "offload" in said:
            await self._story.stop_offloading()
            return words
        if self._story.is_capped and "without EPISTEMIC_GRAPH_MAX_RESIDENT_GRAPHS" in said:
            await self._story.remove_the_cap()
            return words
        advised = [shlex.split(command) for command in re.findall(r"`fleetctl (?:--context twin )?([^`]*)`", said)]
        for command in filter(self._is_true, advised):
            return [*command, "--yes"] if "--yes" in words and "--yes" not in command else command
        for flag in ("--yes", "--leave-behind"):  # what is left behind here is the series of a graph that was cleared
            if flag in said and flag not in words:
                return [*words, flag]
        if "kill -9" in said and "COLD_OFFLOAD_SECS" not in said:  # no engine here sets that any more
            self._story.log("the operator restarts every engine with kill -9")
            await self._fleet.crash()
        return words

    def _budget_of(self, shard):
        """Each step repeats its plan's warnings, also those that the operator has already acted on."""
        return int(self._fleet.engines[shard].env.get("EPISTEMIC_GRAPH_MEMORY_BUDGET", 0))

    @staticmethod
    def _is_true(command):
        """No shard is ever gone for good here, and whatever is missing was deleted by a client."""
        is_complete = command not in (["snapshot", "diff"], ["snapshot", "trim"])
        if command[:2] == ["snapshot", "restore"] and "--lost" in command:
            return "--merge" in command or "--accept-deleted" in command
        return is_complete and not {"--lost", "--forget", "--prefer"} & set(command)
