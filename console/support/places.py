"""Where a folder of backups is: on this host, or in a bucket."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from console.support import typed_path
from probes.errors import InputError

_BUCKET = re.compile(r"(s3a?|gs|az|azure|abfss?|adl)://(.*)", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class BucketUrl:
    """A prefix in object storage. It has those methods of a `Path` that code needs in order to treat both alike."""

    url: str

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "BucketUrl":
        return BucketUrl(f"{self.url}/{name}")

    def absolute(self) -> Self:
        return self

    def is_dir(self) -> bool:
        return True

    def exists(self) -> bool:
        return True


Place = Path | BucketUrl


def parse(typed: str) -> Place:
    """Return the place that an operator has typed."""
    found = _BUCKET.fullmatch(typed.strip())
    if found is None:
        return typed_path.parse(typed)
    scheme, rest = found[1].lower(), typed_path.expand_variables(found[2])
    bucket, *prefix = rest.split("/")
    if not re.fullmatch(r"[\w.@-]+", bucket) or re.search(r"[?#%\\]", rest) or {".", ".."} & set(prefix):
        raise InputError(  # the value is not quoted back, as it may hold a password
            "that is not the address of a bucket",
            f"Write {scheme}://BUCKET/PREFIX. Credentials go in the usual variables, such as AWS_ACCESS_KEY_ID.",
        )
    return BucketUrl("/".join([f"{scheme}://{bucket}", *filter(None, prefix)]))


def recorded(name: str) -> Place:
    """Return the place whose name fleetctl has stored."""
    return BucketUrl(name) if _BUCKET.fullmatch(name) else Path(name)
