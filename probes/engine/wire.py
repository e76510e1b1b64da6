"""Frames, and the engine's habit of sending bytes as an array of integers."""

import msgpack

_CHUNK = 1 << 20


def frame(payload: bytes) -> bytes:
    return len(payload).to_bytes(4, "big") + payload


def array_header(data: bytes | bytearray | memoryview) -> tuple[int, int] | None:
    """Return the item count and header length of the MessagePack array that `data` starts with, if it is one."""
    first = data[0]
    if 0x90 <= first <= 0x9F:
        return first & 0x0F, 1
    if first in (0xDC, 0xDD):
        end = 3 if first == 0xDC else 5
        return int.from_bytes(data[1:end], "big"), end
    return None


class ArrayDecoder:
    """Decodes the items of an array of integers, one per byte, piece by piece and without a Python list.

    An item is its own byte below 0x80, and 0xCC then the byte otherwise. So the 0xCC pairs stand for a literal
    0xCC and every other 0xCC is a marker to drop, which three string replacements do at C speed.
    """

    def __init__(self) -> None:
        self._marker = ""  # one whose byte is in the next piece

    def decode(self, piece: bytes | memoryview) -> bytes:
        text = (self._marker + str(piece, "latin-1")).replace("\xcc\xcc", "\u0100")
        self._marker = "\xcc" if text.endswith("\xcc") else ""
        return text.replace("\xcc", "").replace("\u0100", "\xcc").encode("latin-1")


def bytes_from_array(data: bytes) -> bytes:
    header = array_header(data)
    if header is None:
        value = msgpack.unpackb(data)
        if not isinstance(value, bytes):
            raise ValueError("expected bytes")
        return value
    count, first = header
    decoder = ArrayDecoder()
    result = b"".join(decoder.decode(data[start : start + _CHUNK]) for start in range(first, len(data), _CHUNK))
    return result if len(result) == count else bytes(msgpack.unpackb(data))


def array_from_bytes(data: bytes) -> bytes:
    """Return the reverse of `bytes_from_array`."""
    packer = msgpack.Packer()
    parts = [packer.pack_array_header(len(data))]
    for start in range(0, len(data), 60_000):
        chunk = data[start : start + 60_000]
        parts.append(packer.pack(list(chunk))[1 if len(chunk) < 16 else 3 :])
    return b"".join(parts)
