"""How a document is stored in a node of one of our own graphs, where every account and host can read it."""

import base64
import json
import zlib
from typing import Any

import msgpack

from console.support import files

FORMAT = 1
HEAD, PLAN = "head", "plan"
_LARGEST_DOCUMENT = 256 << 20


def squeeze(document: object) -> str:
    return base64.b64encode(zlib.compress(json.dumps(document, separators=(",", ":")).encode())).decode()


def expand(data: str) -> Any:
    """Return None if it is unreadable."""
    try:
        return json.loads(zlib.decompressobj().decompress(base64.b64decode(data), _LARGEST_DOCUMENT))
    except (ValueError, TypeError, RecursionError, zlib.error):
        return None


def pack(document: object) -> bytes:
    """Return a node's properties. They are plain text, as signed engines store only JSON values."""
    properties: bytes = msgpack.packb({"format": FORMAT, "data": squeeze(document)})
    return properties


def unpack(properties: bytes | None) -> Any:
    """Return None for a node that is missing or unreadable."""
    try:
        node = msgpack.unpackb(properties or b"")
        if node["format"] != FORMAT:
            files.check_format(int(node["format"]), FORMAT, "what another fleetctl keeps on the shards")
        return expand(node["data"])
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        return None
