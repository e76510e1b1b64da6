"""A full disk for an engine process. A limit on the size of its files stands in for one."""

import resource

# Before its command. It must not be killed for passing the limit, nor have a log to write.
ABLE_TO_FILL = ("sh", "-c", 'trap "" XFSZ; [ "$1" = --help ] || exec >/dev/null 2>&1; exec "$0" "$@"')


async def prepare(engine):
    """Restarts it."""
    engine.command = (*ABLE_TO_FILL, *engine.command)
    if not engine.client.signed:
        await engine.client.checkpoint()
    await engine.crash()


def fill(engine, largest_file=1):
    resource.prlimit(engine.pid, resource.RLIMIT_FSIZE, (largest_file, resource.RLIM_INFINITY))


def free(engine):
    fill(engine, resource.RLIM_INFINITY)
