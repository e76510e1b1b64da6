"""A full disk for an engine process. A limit on the size of its files stands in for one."""

import resource


async def prepare(engine):
    """Restarts it. It must not be killed for passing the limit, nor have a log to write."""
    engine.command = ("sh", "-c", 'trap "" XFSZ; exec "$0" "$@" >/dev/null 2>&1', *engine.command)
    if not engine.client.signed:
        await engine.client.checkpoint()
    await engine.crash()


def fill(engine, largest_file=1):
    resource.prlimit(engine.pid, resource.RLIMIT_FSIZE, (largest_file, resource.RLIM_INFINITY))


def free(engine):
    fill(engine, resource.RLIM_INFINITY)
