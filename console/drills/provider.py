"""A synthetic model provider, and the policy that calls it."""

import asyncio
import contextlib
import random
import time
from collections import Counter, defaultdict
from collections.abc import Iterator

from console.drills.scenario import Drill


class TurnFailed(Exception):
    """A circuit cannot go on. The text is the cause, for the report."""


class ProviderCounts:
    """Counts, and where the time went."""

    def __init__(self) -> None:
        self.counts = Counter[str]()
        self.seconds: dict[str, float] = defaultdict(float)

    @contextlib.contextmanager
    def timing(self, what: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[what] += time.perf_counter() - started


class ModelProvider:
    def __init__(self, drill: Drill, tally: ProviderCounts) -> None:
        self._drill, self._tally = drill, tally
        self._cool_at = 0.0

    async def cooled(self) -> None:
        """New circuits wait out a cooldown. Those under way meet it head on."""
        with self._tally.timing("cooldown"):
            while (left := self._cool_at - time.monotonic()) > 0:
                await asyncio.sleep(left)

    async def complete(self, turn: str) -> None:
        """Make one model call, with its retries and then the fallback. Each call starts at the ladder's foot."""
        policy, tally = self._drill.policy, self._tally
        for attempt, wait in enumerate((*policy.retries, None)):
            cooling = time.monotonic() < self._cool_at
            fault = "cooldown" if cooling else await self._ask(f"{turn} {attempt}", stable=False)
            if fault is None:
                return
            if fault == "permanent error":  # 400, 401, 403 and 422 are never retried
                raise TurnFailed(fault)
            if not cooling:
                self._cool_at = time.monotonic() + policy.cooldown * self._drill.time_scale
            if wait is not None:
                tally.counts["retries"] += 1
                with tally.timing("retries"):
                    await asyncio.sleep(wait * self._drill.time_scale)
        if not policy.fallback:
            raise TurnFailed(fault)
        tally.counts["fallbacks"] += 1
        await self._ask(f"{turn} fallback", stable=True)

    async def _ask(self, call: str, *, stable: bool) -> str | None:
        # Drawn from the call's own name, so the same seed gives the same faults in whatever order calls run.
        rng, provider = random.Random(f"{self._drill.seed} {call}"), self._drill.provider
        draw = 1.0 if stable else rng.random()
        shares = {
            "rate limit": provider.rate_limited,
            "server error": provider.server_errors,
            "permanent error": provider.permanent_errors,
        }
        for fault, share in shares.items():
            draw -= share
            if draw < 0:
                self._tally.counts[f"injected {fault}"] += 1
                return fault
        with self._tally.timing("model"):
            await asyncio.sleep(provider.latency * (1 + provider.jitter * rng.uniform(-1, 1)) * self._drill.time_scale)
        self._tally.counts["tokens"] += rng.randrange(200, 800)
        return None


def expected_seconds(drill: Drill) -> float:
    """Return the mean time of a call by the policy's arithmetic, cooldowns aside."""
    failing = drill.provider.rate_limited + drill.provider.server_errors
    waits = sum(wait * failing**attempt for attempt, wait in enumerate(drill.policy.retries, start=1))
    return (drill.provider.latency + waits) * drill.time_scale
