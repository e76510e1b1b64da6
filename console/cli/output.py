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
from console.support.command import Message, shown, shown_in_json

if TYPE_CHECKING:
    from console.support.outcome import Progress, Report

_UNWRAPPED = 10_000
_COLOURS = {
    **dict.fromkeys(("ok", "up"), "green"),
    **dict.fromkeys(("warning", "busy", "half_open", "leftover", "unknown", "slow", "shedding", "hot"), "yellow"),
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
    write(shown(line))


def note(line: object) -> None:
    with contextlib.suppress(OSError):  # the terminal has gone, and the work must go on
        click.echo(shown(line), err=True)


def complain(message: str) -> None:
    first, *more = message.split("\n")
    for line in (f"fleetctl: {first}", *(f"  {line}".rstrip() for line in more)):
        note(line)


def emit_json(document: object) -> None:
    click.echo(json.dumps(shown_in_json(document), indent=1))


def table(headers: Sequence[str], rows: Iterable[Sequence[object]], *, right: Sequence[int] = ()) -> None:
    """Print aligned columns. Nothing is cut or wrapped, so that names can be copied and grepped."""
    from rich.cells import cell_len

    lines = [[text.clean(cell) for cell in row] for row in rows]
    if headers:
        lines.insert(0, [header.upper() for header in headers])
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = []
        for at, cell in enumerate(line):
            pad = " " * (widths[at] - cell_len(cell))
            cells.append(pad + cell if at in right else paint(cell) + pad)
        write("  ".join(cells).rstrip())


def labelled(pairs: Iterable[tuple[str, Message]], *, indent: int = 0) -> None:
    """Print labels and their text, wrapped on a terminal. Commands stay on one line, to be pasted."""
    rows = list(pairs)
    margin = indent + max((len(label) for label, _ in rows), default=0) + 2
    for label, words in rows:
        first, *more = _wrap(shown(words), margin)
        head = " " * indent + label
        write(paint(head) + " " * (margin - len(head)) + first)
        for part in more:
            write(" " * margin + part)


def paragraph(words: str) -> None:
    for part in _wrap(shown(words), 0):
        write(part)


def _wrap(words: str, margin: int) -> list[str]:
    room = _UNWRAPPED
    if sys.stdout.isatty() and "fleetctl " not in words:
        room = max(20, shutil.get_terminal_size().columns - margin)
    return textwrap.wrap(words, room, break_long_words=False, break_on_hyphens=False) or [""]


@contextlib.contextmanager
def progress() -> Iterator["Report"]:
    """Show progress on one line of a terminal, or else as a line for each stage and every few seconds."""
    meter = _Meter(live=sys.stderr.isatty())
    try:
        yield meter.report
    finally:
        meter.clear()


def end_progress() -> None:
    """Call this before printing while a meter is showing."""
    _Meter(live=sys.stderr.isatty()).clear()


class _Meter:
    def __init__(self, *, live: bool) -> None:
        self._live = live
        self._every_s = 0.1 if live else 5
        self._stage = ""
        self._shown_at = 0.0

    def report(self, step: "Progress") -> None:
        starts = step.stage != self._stage
        ends = 0 < step.done == step.total
        is_due = time.monotonic() - self._shown_at > self._every_s
        if starts or ends or is_due:
            self._stage = step.stage
            self._shown_at = time.monotonic()
            self._put(step.describe())

    def clear(self) -> None:
        if self._live:
            self._put("")

    def _put(self, line: str) -> None:
        if self._live:
            line = f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K"
        with contextlib.suppress(OSError):
            click.echo(line, nl=not self._live, err=True)
