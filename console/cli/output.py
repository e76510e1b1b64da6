"""Printing. Data goes to stdout, everything else to stderr, and all outside text is cleaned on the way."""

import contextlib
import json
import os
import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import click

from console.support import text

if TYPE_CHECKING:
    from console.custody.session import Progress, Report

_COLOURS = {
    **dict.fromkeys(("ok", "up"), "green"),
    **dict.fromkeys(("warning", "busy", "half_open", "leftover", "unknown"), "yellow"),
    **dict.fromkeys(
        ("critical", "failed", "down", "unresponsive", "unauthorized", "open", "misplaced", "split"), "red"
    ),
}


def interactive() -> bool:
    return all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout, sys.stderr))


def paint(word: str) -> str:
    colour = None if os.environ.get("NO_COLOR") else _COLOURS.get(word.strip().lower())
    return click.style(word, fg=colour) if colour else word


def write(line: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(line.encode(encoding, "backslashreplace").decode(encoding))


def say(line: object = "") -> None:
    write(text.clean(line))


def note(line: object) -> None:
    with contextlib.suppress(OSError):  # the terminal has gone, and the work must go on
        click.echo(text.clean(line), err=True)


def complain(message: str) -> None:
    first, *more = message.split("\n")
    for line in (f"fleetctl: {first}", *(f"  {line}".rstrip() for line in more)):
        note(line)


def emit_json(document: object) -> None:
    click.echo(json.dumps(document, indent=1))


def table(headers: Sequence[str], rows: Iterable[Sequence[object]], *, right: Sequence[int] = ()) -> None:
    """Aligned columns. Nothing is cut or wrapped, so that names can be copied and grepped."""
    from rich.cells import cell_len

    lines = [[header.upper() for header in headers]] if headers else []
    lines += [[text.clean(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [
            pad + cell if at in right else paint(cell) + pad
            for at, (cell, pad) in enumerate(zip(line, pads, strict=True))
        ]
        write("  ".join(cells).rstrip())


def labelled(pairs: Iterable[tuple[str, str]], *, indent: int = 0) -> None:
    """Label and text, wrapped on a terminal. Commands stay on one line, to be pasted."""
    rows = list(pairs)
    margin = indent + max((len(label) for label, _ in rows), default=0) + 2
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 10_000
    for label, words in rows:
        room = 10_000 if "fleetctl " in words else max(20, width - margin)
        parts = textwrap.wrap(text.clean(words), room, break_long_words=False, break_on_hyphens=False) or [""]
        for index, part in enumerate(parts):
            head = " " * indent + ("" if index else label)
            write(paint(head) + " " * (margin - len(head)) + part)


@contextlib.contextmanager
def progress() -> Iterator["Report"]:
    """One line rewritten on a terminal; otherwise a line as each stage starts and ends, and every few seconds."""
    live, last, shown_at = sys.stderr.isatty(), "", 0.0

    def put(line: str) -> None:
        with contextlib.suppress(OSError):
            click.echo(
                f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K" if live else line, nl=not live, err=True
            )

    def report(step: "Progress") -> None:
        nonlocal last, shown_at
        if step.stage != last or 0 < step.done == step.total or time.monotonic() - shown_at > (0.1 if live else 5):
            last, shown_at = step.stage, time.monotonic()
            put(step.describe())

    try:
        yield report
    finally:
        if live:
            put("")
