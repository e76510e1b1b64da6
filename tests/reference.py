"""Writes the parts of the manual that are made from the code: ./dev docs"""

import re
from pathlib import Path

import click

from console.cli.root import fleetctl
from console.cli.sections import FleetOption
from console.serve.series import SERIES
from console.settings.context import Context, Thresholds, keys_of
from console.support import text
from console.watch.catalog import MEANINGS

DOCS = Path(__file__).parent.parent / "docs"


def table(headers, rows):
    lines = [headers, ["---"] * len(headers), *([str(cell).replace("|", "\\|") for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def walk(command, path):
    context = click.Context(command)
    if not isinstance(command, click.Group) or command is fleetctl:
        yield path, command
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from walk(command.get_command(context, name), f"{path} {name}".strip())


def commands():
    rows = []
    for path, command in walk(fleetctl, ""):
        arguments = [
            each.make_metavar(click.Context(command)) for each in command.params if isinstance(each, click.Argument)
        ]
        flags = [
            max(each.opts, key=len)
            for each in command.params
            if type(each) is not FleetOption and isinstance(each, click.Option) and not each.hidden
        ]
        usage = " ".join([path or "fleetctl", *arguments])
        rows.append(
            (f"`{usage}`", " ".join(command.help.split("\n\n")[0].split()), f"`{' '.join(flags)}`" if flags else "")
        )
    return table(["Command", "What it does", "Its own flags"], rows)


def default_of(name, value):
    if not value or isinstance(value, Thresholds):
        return ""
    if name.endswith(("_s", "interval", "timeout")):
        return f"{value / 3600:g}h" if value > 3600 else f"{value:g}s"
    if name.endswith(("_bytes", "snapshot")):
        return text.size(value).replace(" ", "")
    return ", ".join(value) if isinstance(value, tuple) else str(value).lower().removesuffix(".0")


def settings():
    rows = [
        (
            f"`{name}`",
            key.meaning + (f" Variable: `{key.variable}`." if key.variable else ""),
            default_of(name, key.default),
        )
        for name, key in keys_of(Context).items()
    ]
    return table(["Key", "Meaning", "Default"], rows)


def thresholds():
    rows = [(f"`{name}`", key.meaning, default_of(name, key.default)) for name, key in keys_of(Thresholds).items()]
    return table(["Key", "Finding, and what is compared", "Default"], rows)


def findings():
    return table(["Code", "Meaning"], [(f"`{code}`", meaning) for code, meaning in MEANINGS.items()])


def series():
    rows = [
        (f"`fleetctl_{name}" + (f"{{{','.join(labels)}}}`" if labels else "`"), meaning)
        for name, (labels, meaning) in SERIES.items()
    ]
    return table(["Series", "Meaning"], rows)


def brought_up_to_date(page):
    def generated(found):
        return f"<!-- {found[1]}() -->\n\n{globals()[found[1]]()}\n\n<!-- end -->"

    return re.sub(r"<!-- (\w+)\(\) -->.*?<!-- end -->", generated, page.read_text(), flags=re.DOTALL)


if __name__ == "__main__":
    for each in DOCS.glob("*.md"):
        each.write_text(brought_up_to_date(each))
