"""The entry point, and the only place that knows both faces."""

import atexit
import contextlib
import gc
import io
import os
import sys
import threading
from typing import Any, TextIO

from console.cli.root import fleetctl


def _console(**options: Any) -> None:
    gc.disable()  # imports make many objects and no garbage
    from console.tui.launch import launch  # Textual takes a quarter of a second to import

    gc.freeze()
    gc.enable()
    launch(**options)


def _leave_before_teardown(code: int) -> None:
    """OpenSSL frees its state at exit, and a thread that we gave up on may be inside it. That is a segfault."""
    if threading.active_count() > 1:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, OSError, ValueError):  # it may be absent, broken or closed
                stream.flush()
        os._exit(code)


class _UntilClosed(io.FileIO):
    """When the reader of a pipe has gone, as `head` does, the command still ends as it would have."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def _outlasting_its_reader(stream: TextIO) -> TextIO:
    if stream is None or stream.isatty():
        return stream
    raw = io.BufferedWriter(_UntilClosed(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(raw, stream.encoding, stream.errors, line_buffering=True)


def main() -> None:
    code = 1
    sys.stdout, sys.stderr = _outlasting_its_reader(sys.stdout), _outlasting_its_reader(sys.stderr)
    atexit.register(lambda: _leave_before_teardown(code))  # registered first, so the other handlers run before it
    try:
        fleetctl(obj=_console, prog_name="fleetctl")
    except SystemExit as end:
        code = end.code if isinstance(end.code, int) else int(end.code is not None)
        raise


if __name__ == "__main__":
    main()
