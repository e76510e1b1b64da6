"""Concurrency helpers that never hold up a quit."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

T = TypeVar("T")
U = TypeVar("U")
P = ParamSpec("P")


class DaemonExecutor(ThreadPoolExecutor):
    """Runs each job on a daemon thread. The standard pool joins its threads at exit, so a hung lookup hangs us."""

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()

        def work() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(fn(*args, **kwargs))
                except BaseException as error:
                    future.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        return future


def run(main: Coroutine[Any, Any, T]) -> T:
    """Run as `asyncio.run` does, with `asyncio.to_thread` and name lookups on daemon threads."""
    with asyncio.Runner() as runner:
        runner.get_loop().set_default_executor(DaemonExecutor())
        return runner.run(main)


async def together(jobs: Iterable[Awaitable[T]]) -> list[T]:
    """Await all jobs. The first failure cancels the rest, waits for them, and is raised as itself."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        return await asyncio.gather(*tasks)
    finally:
        await cancel(tasks)


async def both(first: Awaitable[T], second: Awaitable[U]) -> tuple[T, U]:
    """Run two jobs `together`, whose results differ in type."""
    jobs: list[Awaitable[Any]] = [first, second]
    one, other = await together(jobs)
    return one, other


async def each(items: Iterable[T], action: Callable[[T], Awaitable[object]], *, limit: int) -> None:
    """Run `action` on every item, at most `limit` at a time, without a task per item."""
    queue = list(items)
    remaining = iter(queue)

    async def worker() -> None:
        for item in remaining:
            await action(item)

    await together(worker() for _ in range(min(limit, len(queue))))


async def cancel(tasks: Iterable[asyncio.Future[Any]]) -> None:
    """Cancel tasks and wait until they have ended."""
    running = [task for task in tasks if task.cancel()]
    if running:
        await asyncio.gather(*running, return_exceptions=True)


async def to_the_end(work: Awaitable[None]) -> None:
    """Finish `work` even when interrupted, then pass the interruption on."""
    task, interrupted = asyncio.ensure_future(work), False
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError:
            interrupted = True
    task.result()
    if interrupted:
        raise asyncio.CancelledError
