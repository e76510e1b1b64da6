"""The time series and blobs that a graph's nodes refer to, as the platform's gateway registers them. Pure."""

from collections import Counter
from dataclasses import dataclass, field

import msgpack

from probes.engine import snapshot
from probes.engine.snapshot import Point, Snapshot

WORDS = (b"series_id", b"content_digest")  # an export without these refers to nothing
_MEDIA_TYPES = ("Blob", "AssetOccurrence", "Rendition", "MediaAsset")
_HOUR_NS = 3_600_000_000_000


@dataclass
class SeriesReference:
    nodes: list[str] = field(default_factory=list)
    bucket_ns: int = _HOUR_NS
    field_names: list[str] = field(default_factory=list)


@dataclass
class BlobReference:
    nodes: list[str] = field(default_factory=list)
    is_media: bool = False  # other nodes use the same field for hashes of their own


@dataclass
class References:
    series: dict[str, SeriesReference] = field(default_factory=dict)
    blobs: dict[str, BlobReference] = field(default_factory=dict)


def of(rows: Snapshot) -> References:
    found = References()
    for node, properties in rows.nodes.items():
        if any(word in properties for word in WORDS):
            _add(found, node, snapshot.fields(properties))
    return found


def _add(found: References, node: str, fields: dict[str, object]) -> None:
    kind = fields.get("type") or fields.get("node_type")
    series_id, digest = fields.get("series_id"), fields.get("content_digest")
    if isinstance(series_id, str) and (kind == "Series" or node == f"series:{series_id}"):
        series = found.series.setdefault(series_id, SeriesReference())
        series.nodes.append(node)
        bucket_ns, names = fields.get("bucket_ns"), fields.get("field_names")
        if isinstance(bucket_ns, int) and bucket_ns > 0:
            series.bucket_ns = bucket_ns
        if isinstance(names, list):
            series.field_names = [str(name) for name in names]
    if isinstance(digest, str):
        blob = found.blobs.setdefault(digest, BlobReference())
        blob.nodes.append(node)
        blob.is_media = blob.is_media or kind in _MEDIA_TYPES


def points_beyond(wanted: bytes, have: bytes | None) -> list[Point]:
    """Return the points of one packed series that another lacks. A series may hold the same point several times."""
    if wanted == have:
        return []
    held = Counter(map(msgpack.packb, msgpack.unpackb(have))) if have else Counter()
    missing = []
    for point in msgpack.unpackb(wanted):
        key = msgpack.packb(point)  # which, unlike the point, equals itself when a value is NaN
        if held[key]:
            held[key] -= 1
        else:
            missing.append(point)
    return missing
