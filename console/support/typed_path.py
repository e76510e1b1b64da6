"""Paths as people type them, where no shell has expanded them."""

import os
import re
from pathlib import Path

from probes.errors import InputError

_VARIABLE = re.compile(r"\$\{?([A-Za-z_]\w*)")
_ANOTHER_HOST = re.compile(r"[\w.@+-]+:(?!\d)|\w+://")  # before a digit, a colon is more likely part of a time


def parse(typed: str) -> Path:
    """Expand ~ and $NAME, and refuse what names no local path. A file that exists, or a ./path, is taken as it is."""
    if typed.startswith("./") or os.path.isfile(typed):
        path = Path(typed)  # which drops the ./, so an odd name is made absolute for the commands that repeat it
        return path.absolute() if re.search(r"^[-~]|[:$]", str(path)) else path
    as_typed = f"If that really is its name, write ./{typed}."
    if typed.startswith("-") and typed != "-":
        raise InputError(f"{typed} looks like an option, so the path before it may be missing", as_typed)
    if _ANOTHER_HOST.match(typed):
        raise InputError(
            f"{typed} looks like a place on another host, and this must be a local file or folder",
            f"Mount it, and give that folder. Only a folder of backups can be s3://BUCKET/PREFIX. {as_typed}",
        )
    if os.path.isabs(typed) and os.path.lexists(typed):
        return Path(typed)
    expanded = os.path.expanduser(expand_variables(typed))
    if expanded.startswith("~"):
        raise InputError(f"cannot find the home folder in '{typed}'", "Write the path in full.")
    return Path(expanded)


def expand_variables(typed: str) -> str:
    for name in _VARIABLE.findall(typed):
        if not os.environ.get(name):
            raise InputError(f"{typed} uses ${name}, which is not set", "Set it, or write the path in full.")
    return os.path.expandvars(typed)
