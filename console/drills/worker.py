"""A worker process: runs one turn for each JSON line it is given, measures it, and ends it at its quota."""

import json
import resource
import signal
import sys
import time
import tracemalloc

import psutil


class OverQuota(Exception):
    pass


def _interrupt(*_: object) -> None:
    raise OverQuota


def _work(cpu: float, memory: int, runaway: str | None) -> None:
    started, held = time.process_time(), [b"x" * memory]
    while runaway or time.process_time() - started < cpu:
        if runaway == "memory" and len(held) < 2000:  # bounded even where the kernel does not enforce the limit
            held.append(b"x" * 1_000_000)


def turn(cpu: float, memory: float, runaway: str | None, cpu_quota: float, memory_quota: float) -> dict[str, object]:
    """The kernel enforces both quotas, by a CPU timer and an address-space limit: the turn is not asked to stop."""
    process, ended = psutil.Process(), None
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    tracemalloc.start()
    started = time.process_time()
    try:
        try:
            resource.setrlimit(resource.RLIMIT_AS, (process.memory_info().vms + int(memory_quota), hard))
            signal.setitimer(signal.ITIMER_PROF, max(cpu_quota, 1e-6))
            _work(cpu, int(memory), runaway)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    except OverQuota:
        ended = "cpu"
    except MemoryError:
        ended = "memory"
    resource.setrlimit(resource.RLIMIT_AS, (soft, hard))
    used, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The timer ticks every few milliseconds, and freed memory is reused without touching the limit.
    if ended is None and used > cpu_quota:
        ended = "cpu"
    if ended is None and peak > memory_quota:
        ended = "memory"
    return {"cpu_s": used, "memory_bytes": peak, "ended": ended, "rss_bytes": process.memory_info().rss}


if __name__ == "__main__":
    signal.signal(signal.SIGPROF, _interrupt)
    for line in sys.stdin:  # so it ends when its parent does
        print(json.dumps(turn(**json.loads(line))), flush=True)
