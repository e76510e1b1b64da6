"""Encrypting the files of a backup folder with age. Each gets the suffix .age, and plain `age -d` opens it."""

import hmac
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import IO

from console.store import storage
from console.store.storage import FileInfo, Storage
from console.support import files
from console.support.command import Command
from console.support.places import Place
from probes.errors import InputError

SUFFIX = ".age"


class BackupKey:
    def __init__(self, text: str) -> None:
        """`text` is an age identity, or the file that `age-keygen` writes."""
        import pyrage

        found = set(re.findall(r"AGE-SECRET-KEY-1[0-9A-Z]+", re.sub(r"(?m)^\s*#.*", "", text).upper()))
        try:
            (only,) = found
            self.identity = pyrage.x25519.Identity.from_str(only)
        except (ValueError, pyrage.IdentityError):
            raise InputError(
                "the backup_key is not one age identity, which is a line that begins AGE-SECRET-KEY-1",
                f"Give the whole of the file that {Command('snapshot', 'keygen', '-o', 'FILE')} wrote.",
            ) from None
        self.recipient = self.identity.to_public()
        self.id = self.name_for(b"the id of this key")[:12]

    def name_for(self, data: bytes) -> str:
        """Return a name from which nobody without the key can test a guess at `data`."""
        return hmac.digest(str(self.identity).encode(), data, "sha256").hex()[:32]


def write_new_key(path: Path) -> None:
    import pyrage

    if path.is_file() or path.is_dir():
        raise InputError(f"{path} exists, and backups may need the key in it. Nothing was written", "Give a new name.")
    identity = pyrage.x25519.Identity.generate()
    files.write_private(path, f"# public key: {identity.to_public()}\n{identity}\n".encode())


class EncryptedStorage:
    def __init__(self, inner: Storage, key: BackupKey, place: Place) -> None:
        self._inner, self._key, self._place = inner, key, place

    def list(self, folder: str = "", *, details: bool = False) -> dict[str, FileInfo]:
        listed = self._inner.list(folder, details=details)
        return {name.removesuffix(SUFFIX): info for name, info in listed.items() if name.endswith(SUFFIX)}

    def etag(self, name: str) -> str:
        return self._inner.etag(name + SUFFIX)

    def open(self, name: str) -> IO[bytes]:
        import pyrage

        plain = storage.scratch_file()
        with self._inner.open(name + SUFFIX) as file:
            try:
                pyrage.decrypt_io(file, plain, [self._key.identity])
            except (pyrage.DecryptError, OSError) as error:
                if isinstance(error, OSError) and error.errno:
                    raise files.DiskError(self._place / (name + SUFFIX), error, "decrypt") from None
                raise files.Damaged(self._place / (name + SUFFIX), f"it cannot be decrypted ({error})") from None
        plain.seek(0)
        return plain

    def put(self, name: str, parts: Iterable[bytes], *, durable: bool = True) -> str:
        import pyrage

        with storage.scratch_file() as plain, storage.scratch_file() as encrypted:
            try:
                plain.writelines(parts)
                plain.seek(0)
                pyrage.encrypt_io(plain, encrypted, [self._key.recipient])
            except (pyrage.EncryptError, OSError) as error:
                raise files.DiskError("a temporary file", OSError(str(error))) from None
            encrypted.seek(0)
            return self._inner.put(name + SUFFIX, storage.pieces(encrypted), durable=durable)

    def sync(self, names: Collection[str]) -> None:
        self._inner.sync([name + SUFFIX for name in names])

    def delete(self, names: Collection[str], *, durable: bool = False) -> None:
        self._inner.delete([name + SUFFIX for name in names], durable=durable)
