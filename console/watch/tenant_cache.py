"""Each shard's tenants, kept between runs, as a dead shard cannot say whom it served."""

import contextlib
import hashlib
import json
from collections.abc import Mapping

from console.settings.resolve import Settings
from console.support import files
from console.watch.state import Holding

FORMAT = 1
_HOUR_S = 3600


class TenantCache:
    def __init__(self, settings: Settings) -> None:
        self._path = settings.state_dir / "tenants" / f"{settings.fleet_key}.json"
        self._written = b""  # a hash

    def recall(self) -> dict[str, Holding]:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            document = json.loads(self._path.read_bytes())
            if document["format"] == FORMAT:
                return {
                    shard: Holding(float(at), tenants=tuple(map(str, tenants)), listed=False)
                    for shard, (at, tenants) in document["shards"].items()
                }
        return {}

    def remember(self, holdings: Mapping[str, Holding]) -> None:
        # Times are cut to the hour, so that an unchanged fleet is seldom written again.
        shards = {shard: [int(held.at // _HOUR_S * _HOUR_S), held.tenants] for shard, held in holdings.items()}
        data = json.dumps({"format": FORMAT, "shards": shards}).encode()
        digest = hashlib.sha256(data).digest()
        if not shards or digest == self._written:
            return
        self._written = digest
        with contextlib.suppress(files.DiskError):
            files.write_private(self._path, data, durable=False)
