"""What the console is looking at: a live fleet, a recording, or nothing yet."""

import asyncio
import contextlib
import enum
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from console.settings.access import Access
from console.settings.resolve import Settings
from console.watch.state import Severity
from console.watch.timeline import Watch
from probes import tasks
from probes.errors import FleetError

if TYPE_CHECKING:
    from console.drills.demo import Demo
    from console.watch.monitor import Monitor
    from console.watch.recording import Player

Changed = Callable[[], None]


class Banner(enum.StrEnum):
    """Shown in the header when this is not the operator's own fleet, now."""

    DEMO = "DEMO"
    DRILL = "DRILL"
    REPLAY = "REPLAY"


class Link:
    """No fleet."""

    def __init__(self, settings: Settings, mark: Banner | None = None) -> None:
        self.settings = settings
        self.mark = mark
        self.demo: Demo | None = None
        self.watch = Watch()

    @cached_property
    def monitor(self) -> "Monitor | None":
        return None

    @property
    def access(self) -> Access:
        """Return the way in for an action. It has the list that the console shows, even if ours has been retired."""
        if self.monitor is None:
            raise FleetError("this needs a live fleet", "Choose one with :ctx, or try :demo.")
        access, in_force = self.monitor.access, self.watch.state.newer_list
        return access.changing(endpoints=in_force) if in_force and access.settings.endpoints else access

    @property
    def flags(self) -> list[str]:
        """Return the flags for the commands that we show.

        Those of a local fleet must never reach the operator's own.
        """
        return ["--context", f"fleetctl-{self.mark.lower()}"] if self.mark else self.settings.flags

    def now(self) -> float:
        return time.time()

    def poll_now(self) -> None:
        if self.monitor:
            self.monitor.refresh()

    def with_settings(self, **changes: Any) -> "Link":
        """Return a link to the same fleet, which keeps what this one has seen."""
        other = Live(
            Access(replace(self.access.settings, **{"endpoints": self.settings.endpoints, **changes}), prompt=False),
            self.mark,
        )
        other.demo, other.watch = self.demo, self.watch
        return other

    async def run(self, changed: Changed) -> None:
        """Keep `watch` up to date until cancelled."""


class Live(Link):
    def __init__(self, access: Access, mark: Banner | None = None) -> None:
        super().__init__(access.settings, mark)
        self._access = access

    @cached_property
    def monitor(self) -> "Monitor":
        from console.watch.monitor import Monitor  # after the first frame

        return Monitor(self._access, self.watch)

    async def run(self, changed: Changed) -> None:
        async with self.access:
            await tasks.together([self.monitor.run(lambda _: changed()), self._keep_the_timeline()])

    async def _keep_the_timeline(self) -> None:
        from console.watch.saved_timeline import SavedTimeline

        with contextlib.closing(SavedTimeline(self.settings)) as saved:
            self.watch.include(await asyncio.to_thread(saved.read))
            try:
                while True:
                    await tasks.to_the_end(asyncio.to_thread(saved.add, self.watch.take_unsaved()))
                    self.watch.include(await asyncio.to_thread(saved.new_actions))
                    await asyncio.sleep(1)
            finally:
                saved.add(self.watch.take_unsaved())


class LiveDemo(Live):
    def __init__(self, demo: "Demo") -> None:
        super().__init__(Access(demo.settings), Banner.DEMO)
        self.demo = demo


class Replay(Link):
    def __init__(self, player: "Player") -> None:
        super().__init__(Settings(read_only=True, origins={"read_only": "replay"}), Banner.REPLAY)
        self.player = player
        self.position = player.start
        self.incidents: list[tuple[float, Severity]] = []
        self._shown = player.start  # the position that `watch` is at
        self.playing = True
        self.speed = 1.0
        self._moved = asyncio.Event()

    @property
    def flags(self) -> list[str]:
        context = self.watch.state.context
        return ["--context", context] if context else []

    def now(self) -> float:
        return self._shown

    def seek(self, at: float) -> None:
        self.position = max(self.player.start, min(self.player.end, at))
        self._moved.set()

    def toggle(self) -> None:
        self.playing = not self.playing
        starts_over = self.playing and self.position >= self.player.end
        self.seek(self.player.start if starts_over else self.position)

    async def run(self, changed: Changed) -> None:
        await tasks.together([self._play(changed), self._find_incidents(changed)])

    async def _find_incidents(self, changed: Changed) -> None:
        self.incidents = await asyncio.to_thread(self.player.incidents)
        changed()

    async def _play(self, changed: Changed) -> None:
        while True:
            self._moved.clear()
            position = self.position
            self.watch = await asyncio.to_thread(self.player.seek, position)
            self._shown = position
            self.playing = self.playing and self.position < self.player.end
            changed()
            try:
                await asyncio.wait_for(self._moved.wait(), 0.25 if self.playing else None)
            except TimeoutError:
                self.seek(self.position + 0.25 * self.speed)
