"""The entry point, and the only place that knows both faces."""

import gc
from typing import Any

from console.cli.root import fleetctl


def _console(**options: Any) -> None:
    gc.disable()  # imports make many objects and no garbage
    from console.tui.launch import launch  # Textual takes a quarter of a second to import

    gc.freeze()
    gc.enable()
    launch(**options)


def main() -> None:
    fleetctl(obj=_console, prog_name="fleetctl")


if __name__ == "__main__":
    main()
