"""Named files in a local folder or in a bucket. Everything above this treats the two alike.

Every method blocks. A file that is not there raises FileNotFoundError, and any other failure raises `files.DiskError`.
"""

import contextlib
import errno
import itertools
import os
import re
import stat
import tempfile
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path
from typing import IO, NamedTuple, Protocol

from console.support import files
from console.support.places import BucketUrl, Place

_SYNCS_AT_ONCE = 8
_IN_MEMORY = 8 << 20
READ_TIMEOUT = timedelta(seconds=30)
RETRY_FOR = timedelta(seconds=45)


class FileInfo(NamedTuple):
    size: int = 0
    modified: float = 0  # by the storage's own clock
    etag: str = ""  # a bucket's mark of its content. A local file has none


class Storage(Protocol):
    def list(self, folder: str = "", *, details: bool = False) -> dict[str, FileInfo]:
        """Return the files in a subfolder, by their names there. Without `details`, only the etag may be known."""

    def etag(self, name: str) -> str: ...

    def open(self, name: str) -> IO[bytes]: ...

    def put(self, name: str, parts: Iterable[bytes], *, durable: bool = True) -> str:
        """Write a file whole or not at all, and return its etag."""

    def sync(self, names: Collection[str]) -> None:
        """Make durable the files that were put without `durable`."""

    def delete(self, names: Collection[str], *, durable: bool = False) -> None: ...


def at(place: Place) -> Storage:
    return BucketStorage(place) if isinstance(place, BucketUrl) else LocalStorage(place)


def scratch_file() -> IO[bytes]:
    """Return a file with no name, which stays in memory while it is small."""
    return tempfile.SpooledTemporaryFile(_IN_MEMORY)


class LocalStorage:
    """obstore has a local store too, but that one neither syncs a file nor keeps it private."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._prepared: set[Path] = set()

    @contextlib.contextmanager
    def _doing(self, verb: str, name: str) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, NotADirectoryError) as error:
            if verb == "read":
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT)) from None
            raise files.DiskError(self._root / name, error, verb) from None
        except OSError as error:
            raise files.DiskError(self._root / name, error, verb) from None

    def list(self, folder: str = "", *, details: bool = False) -> dict[str, FileInfo]:
        found = {}
        with contextlib.suppress(FileNotFoundError), self._doing("read", folder):
            for entry in list(os.scandir(self._root / folder)):
                with contextlib.suppress(FileNotFoundError):
                    about = entry.stat() if details else None
                    found[entry.name] = FileInfo(about.st_size, about.st_mtime) if about else FileInfo()
        return found

    def etag(self, name: str) -> str:
        return ""

    def open(self, name: str) -> IO[bytes]:
        with self._doing("read", name):
            return (self._root / name).open("rb")

    def put(self, name: str, parts: Iterable[bytes], *, durable: bool = True) -> str:
        path = self._root / name
        with self._doing("write", name):
            if path.parent not in self._prepared:
                files.make_private_dir(path.parent)
                if path.parent != self._root:
                    self._share(path.parent, 0o700)
                self._prepared.add(path.parent)
        files.write_private(path, parts, durable=durable, before_naming=lambda scratch: self._share(scratch, 0o600))
        return ""

    def _share(self, path: Path, mode: int) -> None:
        """Give a file to the folder's owner, as after sudo, and to its group if the folder is set up for one."""
        root = self._root.stat()
        is_for_a_group = root.st_mode & stat.S_IRGRP and (
            root.st_mode & stat.S_ISGID or not root.st_mode & stat.S_IROTH
        )
        with contextlib.suppress(OSError):  # a share may have no owners or modes
            if is_for_a_group or (os.geteuid() == 0 and root.st_uid):
                os.chown(path, root.st_uid if os.geteuid() == 0 else -1, root.st_gid)
            if is_for_a_group:
                path.chmod(mode | (root.st_mode & (stat.S_ISGID | stat.S_IRWXG) if path.is_dir() else stat.S_IRGRP))

    def sync(self, names: Collection[str]) -> None:
        def sync_a_share(first: int) -> None:  # a job for each file would take 2 kB of memory
            for name in itertools.islice(names, first, None, _SYNCS_AT_ONCE):
                files.sync(self._root / name)

        with self._doing("write", ""), ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
            list(pool.map(sync_a_share, range(_SYNCS_AT_ONCE)))
            list(map(files.sync, {(self._root / name).parent for name in names}))

    def delete(self, names: Collection[str], *, durable: bool = False) -> None:
        for name in names:
            with self._doing("delete", name):
                (self._root / name).unlink(missing_ok=True)
        with self._doing("write", ""):
            list(map(files.sync, {(self._root / name).parent for name in names if durable}))


class BucketStorage:
    """S3, Google Cloud Storage or Azure, with credentials from that service's usual variables."""

    def __init__(self, url: BucketUrl) -> None:
        import obstore.store

        self._url = url
        endpoints = (value for name, value in os.environ.items() if re.fullmatch(r"(AWS|AZURE)_\w*ENDPOINT\w*", name))
        is_plain = any(endpoint.startswith("http://") for endpoint in endpoints)
        with self._doing("use", ""):
            self._store = obstore.store.from_url(
                url.url,
                client_options={"allow_http": is_plain, "timeout": "1h", "read_timeout": READ_TIMEOUT},
                retry_config={"max_retries": 6, "retry_timeout": RETRY_FOR},
            )

    @contextlib.contextmanager
    def _doing(self, verb: str, name: str) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            said = str(error).partition("\n\nDebug source")[0]
            code = re.search(r"<Code>(\w+)</Code>", said)  # the rest of a reply may repeat our credentials
            if isinstance(error, FileNotFoundError) and verb == "read" and not (code and "Bucket" in code[1]):
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT)) from None
            is_refusal = re.search(r"status code: 40[13]", said)
            why = code[1] if code else re.sub(r"^.*? - ", "", said.partition("<")[0].partition("\n")[0])[:200]
            advice = "Check the bucket's name, its credentials and the link to it, then run the same command again."
            failure = OSError(errno.EACCES if is_refusal else errno.EIO, why)
            raise files.DiskError(self._url / name if name else self._url, failure, verb, advice) from None

    def list(self, folder: str = "", *, details: bool = False) -> dict[str, FileInfo]:
        with self._doing("list", folder):
            found = self._store.list_with_delimiter(folder or None)["objects"]
        return {
            each["path"].rpartition("/")[2]: FileInfo(
                each["size"], each["last_modified"].timestamp(), each["e_tag"] or ""
            )
            for each in found
        }

    def etag(self, name: str) -> str:
        with self._doing("read", name):
            return self._store.head(name)["e_tag"] or ""

    def open(self, name: str) -> IO[bytes]:
        file = scratch_file()
        with self._doing("read", name):
            for piece in self._store.get(name).stream(_IN_MEMORY):
                file.write(piece)
        file.seek(0)
        return file

    def put(self, name: str, parts: Iterable[bytes], *, durable: bool = True) -> str:
        with scratch_file() as file, self._doing("write", name):
            file.writelines(parts)
            is_small = file.tell() <= _IN_MEMORY
            file.seek(0)
            return self._store.put(name, file.read() if is_small else pieces(file), max_concurrency=2)["e_tag"] or ""

    def sync(self, names: Collection[str]) -> None:
        """A bucket acknowledges only what it has stored."""

    def delete(self, names: Collection[str], *, durable: bool = False) -> None:
        if names:
            with self._doing("delete", ""):
                self._store.delete(list(names))


def pieces(file: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: file.read(1 << 20), b"")
