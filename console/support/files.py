"""Files that people type, and files that we keep."""

import contextlib
import difflib
import errno
import fcntl
import hashlib
import json
import math
import os
import re
import shutil
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from console.support import numbers
from probes.errors import FleetError, InputError, describe

LARGEST_TYPED = 2_000_000  # bytes, of a config, a scenario or a secret
_LARGEST_JSON = 64_000_000  # of a plan or a calibration
_KEY_PART = r"""(?:(?<![\w-])[\w-]++|"(?:[^"\\\n]|\\.){0,999}+"|'[^'\n]{0,999}+')"""
_TOO_MUCH_FOR_TOML = {  # Python's parser needs gigabytes for the first, and cannot print the second
    "a key of over 20 parts": re.compile(rf"(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{20}}"),
    "a number of over 1,000 digits": re.compile(r"(?<![0-9a-fA-F_])[0-9a-fA-F_]{1001}"),
}
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM)
A_GLANCE_S = 0.3  # `is_held` takes a lock for an instant, so whoever wants it waits this long
_discarded: set[Path] = set()


def read_text(path: Path, largest: int = LARGEST_TYPED) -> str:
    """Return a text file of up to `largest` bytes, in UTF-8, UTF-16 or UTF-32, with any line endings."""
    try:
        with path.open("rb") as file:
            data = file.read(largest + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}", "Check the path and its permissions.") from None
    if len(data) > largest:
        cause = f"{path} is over {largest // 10**6} MB, which is the limit for this kind of file"
        raise InputError(cause, "Check that it is the right file.")
    from charset_normalizer import from_bytes

    # If UTF-16 is allowed for bytes with no zero among them, one random ASCII secret in 16 is read as Chinese.
    encodings = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"] if 0 in data else ["utf_8"]
    found = from_bytes(data, cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False).best()
    if found is None:
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text", "Save the file as UTF-8.")
    text = str(found)
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


class _ThreeDecimals(float):
    """Prints as it was typed, so that whoever wants a whole number can see that 250.000 is in doubt."""

    def __str__(self) -> str:
        return f"{float(self):.3f}"


def _float_as_typed(typed: str) -> float:
    return _ThreeDecimals(typed) if numbers.point_could_mark_thousands(typed) else float(typed)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    for what, pattern in _TOO_MUCH_FOR_TOML.items():
        if found := pattern.search(text):
            line = text.count("\n", 0, found.start()) + 1
            raise InputError(f"{path}, line {line}: this has {what}, which is the limit", "Correct that line.")
    try:
        return tomllib.loads(text, parse_float=_float_as_typed)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        advice = 'Put text, and numbers with a unit such as "1M" or "2%", in straight double quotes.'
        if re.search("[\u00a0\u2018\u2019\u201c\u201d\u200b]", text):
            advice = "It holds curly quotes or an invisible space: type them again in a plain editor."
        raise InputError(f"{path} is not valid TOML: {error}", advice) from None


def read_json(path: Path, what: str) -> dict[str, Any]:
    try:
        document = json.loads(read_text(path, _LARGEST_JSON))
    except (ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"{path} is not {what}: {describe(error)}", "Check the path.") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} is not {what}", "Check the path.")
    return document


def check_format(found: object, newest: int, path: object) -> None:
    match = re.fullmatch(r"([1-9][0-9]{0,8})(\.0)?", str(found))
    if match is None:
        raise InputError(f"{path} has no valid format version", "Check that it is the right file.")
    if int(match[1]) > newest:
        raise InputError(f"{path} has format {found}, and this fleetctl reads up to {newest}", "Upgrade fleetctl.")


def unknown(name: str, known: Iterable[str], what: str = "key") -> str:
    """Return the words for a misspelt name, with the likeliest right one."""
    names = list(known)
    close = difflib.get_close_matches(name.lower(), names, n=1)
    hint = f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(names) or 'nothing yet'}"
    return f"unknown {what} '{name}' ({hint})"


def make_private_dir(path: Path) -> None:
    """Create a folder and its missing parents, for this user alone, so that they survive a power cut."""
    if not path.is_dir():
        if path in _discarded:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        make_private_dir(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        sync(path.parent)


@contextlib.contextmanager
def temporary_folder(prefix: str) -> Iterator[Path]:
    """Yield a folder that stays gone, though a write on a thread may outlive the task that began it."""
    folder = Path(tempfile.mkdtemp(prefix=prefix))
    try:
        yield folder
    finally:
        _discarded.add(folder)
        for _ in range(5):  # such a write can also land during the removal
            shutil.rmtree(folder, ignore_errors=True)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if not (error.errno in _CANNOT_SYNC and path.is_dir()):  # some network shares can sync only files
            raise
    finally:
        os.close(descriptor)


def write_private(
    path: Path,
    data: bytes | Iterable[bytes],
    *,
    durable: bool = True,
    before_naming: Callable[[Path], None] | None = None,
) -> None:
    """Replace a file whole or not at all, readable by this user alone."""
    parts = [data] if isinstance(data, bytes) else data
    try:
        if path.exists() and not path.is_file() and not path.is_dir():  # a pipe or a device is written, not replaced
            with path.open("wb") as device:
                device.writelines(parts)
            return
        real = path.resolve() if path.is_symlink() else path
        make_private_dir(real.parent)
        scratch = real.parent / f".{os.urandom(8).hex()}.tmp"
        try:
            with open(os.open(scratch, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.writelines(parts)
                file.flush()
                if durable:
                    os.fsync(file.fileno())
            if before_naming:
                before_naming(scratch)
            scratch.replace(real)
        except BaseException:
            with contextlib.suppress(OSError):
                scratch.unlink()
            raise
        if durable:
            sync(real.parent)
    except OSError as error:
        raise DiskError(path, error) from None


def write_json(path: Path, document: object, *, durable: bool = True) -> None:
    write_private(path, json.dumps(document, indent=1).encode() + b"\n", durable=durable)


def sealed(document: Mapping[str, Any]) -> bytes:
    """Return JSON that carries a checksum of itself."""
    return json.dumps({**document, "sha256": _checksum(document)}, separators=(",", ":")).encode() + b"\n"


def unsealed(data: bytes, newest: int, path: object) -> dict[str, Any]:
    """Return the document that `sealed` wrote. `path` is for messages."""
    try:
        document = dict(json.loads(data))
    except (ValueError, TypeError, RecursionError):
        raise Damaged(path, "it is not JSON") from None
    if document.pop("sha256", None) != _checksum(document):
        raise Damaged(path, "its checksum does not match")
    check_format(document.get("format"), newest, path)
    return document


def _checksum(document: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


class Damaged(FleetError):
    def __init__(self, path: object, why: str) -> None:
        super().__init__(f"cannot use {path}: {why}", "Use another copy of it, or an earlier backup.")


class Missing(Damaged):
    pass


class DiskError(FleetError):
    """A file could not be reached. That says nothing about what is in it."""

    def __init__(self, path: object, error: OSError, verb: str = "write", advice: str = "") -> None:
        if error.errno in (errno.EACCES, errno.EPERM):
            advice = advice or "Correct its owner or its permissions, then run the same command again."
        elif error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            advice = "Free some space, then run the same command again."
        advice = advice or "Check the path and its disk, then run the same command again."
        super().__init__(f"cannot {verb} {path}: {error.strerror or describe(error)}", advice)


def is_held(path: Path) -> bool:
    """Return whether a live process holds this lock file. The kernel lets go for one that died."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False


def hold(file: int, wait_s: float = A_GLANCE_S) -> bool:
    """Take a lock file for this process. Return False if another still has it after that long."""
    deadline = time.monotonic() + wait_s
    while True:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)


@contextlib.contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Create a folder, and keep other processes that do the same out of it. One that is stuck is not waited for."""
    make_private_dir(folder)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        hold(descriptor)
        yield
    finally:
        os.close(descriptor)


def name_for(words: str) -> str:
    """Return a short file name that stands for any text."""
    return hashlib.sha256(words.encode(errors="replace")).hexdigest()[:16]
