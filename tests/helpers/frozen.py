"""A fleet as a released fleetctl left it: the disks of two 0.31 engines, and the operator's own files.

Each is a folder under tests/data/COMMIT/. The files name the shards OLD and NEW, and were written under /srv/fleet.
"""

import shutil

from tests.helpers import peers
from tests.helpers.scene import Scene

OLD, NEW = SHARDS = ("tcp://old:9100", "tcp://new:9100")
_WRITTEN_UNDER = "/srv/fleet"


async def thaw(name, engines, credentials, folder):
    """Returns a scene whose source and target are those two shards."""
    frozen, pair = peers.DATA / name, [await engines("0.31.0") for _ in SHARDS]
    shutil.copytree(frozen / "files", folder, dirs_exist_ok=True)
    for path in (path for path in (folder / "a").rglob("*.json*")):  # the state folder names files by their full paths
        path.write_text(path.read_text().replace(_WRITTEN_UNDER, str(folder)))
    for engine, disk in zip(pair, (frozen / "old", frozen / "new"), strict=True):
        await Scene.swap_disk(engine, {str(path.relative_to(disk)): path.read_bytes() for path in disk.glob("*")})
    config = folder / "config" / "fleetctl" / "config.toml"
    config.parent.mkdir(parents=True)
    dial = [f'"{shard}" = "{engine.endpoint}"' for shard, engine in zip(SHARDS, pair, strict=True)]
    config.write_text("\n".join(['current = "prod"', "[contexts.prod.dial]", *dial]))
    return Scene(*pair, credentials, folder)
