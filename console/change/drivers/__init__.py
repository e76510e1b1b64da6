"""One driver for each engine generation. Every trap of a generation is met in its driver and nowhere else."""

from console.change.drivers.base import Driver
from console.change.drivers.classic_early import EarlyClassic
from console.change.drivers.classic_late import LateClassic
from console.change.drivers.signed import Signed
from probes.engine.writer import WritingClient
from probes.placement import version_tuple


def driver_for(client: WritingClient) -> type[Driver]:
    """The client must have said hello."""
    if client.signed:
        return Signed
    return EarlyClassic if version_tuple(client.version) < (1,) else LateClassic
