"""How a plan is stored in the nodes of its witness graph, where every account and host can read it."""

import base64
import json
import zlib
from typing import Any

import msgpack

from console.support import files

FORMAT = 1
HEAD, PLAN = "head", "plan"
_LARGEST_DOCUMENT = 256 << 20


def pack(document: object) -> bytes:
    """A node's properties. They are plain text, as signed engines store only JSON values."""
    squeezed = zlib.compress(json.dumps(document, separators=(",", ":")).encode())
    properties: bytes = msgpack.packb({"format": FORMAT, "data": base64.b64encode(squeezed).decode()})
    return properties


def unpack(properties: bytes | None) -> Any:
    """None for a node that is missing or unreadable."""
    try:
        node = msgpack.unpackb(properties or b"")
        if node["format"] != FORMAT:
            files.check_format(int(node["format"]), FORMAT, "a plan on the shards")
        return json.loads(zlib.decompressobj().decompress(base64.b64decode(node["data"]), _LARGEST_DOCUMENT))
    except (ValueError, TypeError, KeyError, zlib.error, msgpack.UnpackException):
        return None
