"""Work that takes time, kept off the path of keys and frames."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from probes import tasks

Work = Coroutine[Any, Any, Any]


class Jobs:
    def __init__(self, on_error: Callable[[Exception], None], on_end: Callable[[], None]) -> None:
        self._on_error = on_error
        self._on_end = on_end
        self._tasks: set[asyncio.Task[None]] = set()
        self._job: asyncio.Task[None] | None = None
        self._owner: object = None
        self.is_changing = False  # the operator has agreed that the running job may change the fleet

    def spawn(self, work: Work) -> asyncio.Task[None]:
        """Run in the background, beside anything else."""

        async def guarded() -> None:
            try:
                await work
            except Exception as error:
                self._on_error(error)

        task = asyncio.ensure_future(guarded())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: work.close())  # in case it was cancelled before it began
        return task

    def start(self, work: Work, owner: object) -> None:
        """Begin the one job that may run at a time."""
        assert not self.busy
        self._owner, self.is_changing = owner, False
        self._job = self.spawn(work)
        self._job.add_done_callback(lambda _: self._on_end())

    @property
    def busy(self) -> bool:
        return self._job is not None and not self._job.done()

    def running_for(self, owner: object) -> bool:
        return self.busy and self._owner is owner

    def note_a_change(self) -> None:
        self.is_changing = self.is_changing or asyncio.current_task() is self._job

    def run_alongside(self, work: Work) -> None:
        """Run that beside the job, and cancel it when the job ends."""
        if self._job:
            task = self.spawn(work)
            self._job.add_done_callback(lambda _: task.cancel())

    def stop(self) -> None:
        if self._job:
            self._job.cancel()

    async def finish(self) -> None:
        """The job goes first, as it needs the fleet to release its lock and resume any writers."""
        if self._job:
            await tasks.cancel([self._job])
        await tasks.cancel(list(self._tasks))
