"""A relay starts only where clients need it, and can reach it."""

import socket

import pytest

from console.rebalance.live.handover import hand_over
from console.settings.access import Access
from probes.errors import FleetError
from tests.helpers.graphs import read, rows, sample
from tests.helpers.rig import environment, fleetctl


@pytest.mark.parametrize("version", ["bundled", pytest.param("2.23.0", marks=pytest.mark.slow)])
async def test_a_reboot_after_the_handover_starts_no_relay(real, version):
    rig = await real(version)
    await rig.start()
    await rig.steps("live")

    async def restart():
        await rig.target.kill()
        rig.target.port, rig.target.endpoint = int(rig.name.rpartition(":")[2]), rig.name
        await rig.target.start()

    async with Access(rig.settings) as access:
        await hand_over(access, rig.plan, 60, restart)
    await rig.stop()
    env = environment(rig.credentials, rig.plan.new)
    for said in ("relay has finished its work", "This plan is finished"):
        await rig.target.kill()
        done = await fleetctl("rebalance", "relay", rig.path, env=env)
        assert done.code == 0
        assert said in done.out
        await rig.target.start()
        await rig.steps("cleanup")
    assert rows(await read(rig.connect(), rig.g)) == rows(sample())


async def test_a_name_that_means_loopback_on_this_host_is_refused(real, monkeypatch):
    rig, resolve = await real("bundled"), socket.getaddrinfo
    port = rig.name.rpartition(":")[2]
    rig.name = f"tcp://engine-4:{port}"
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda host, *rest: resolve("127.0.1.1" if host == "engine-4" else host, *rest)
    )
    with pytest.raises(FleetError, match=f"engine-4 means 127.0.1.1.*--listen tcp://0.0.0.0:{port}"):
        await rig.start()
    assert not rig.folder.exists()


@pytest.mark.slow
async def test_a_backup_through_a_relay_blames_no_cap(real, tmp_path):
    rig = await real("2.23.0")
    await rig.start()
    env = environment(rig.credentials, rig.plan.new)
    for step in ("live", "cleanup"):
        done = await fleetctl("snapshot", "save", "--all", "-o", tmp_path / "backups", env=env)
        assert done.code == 0, done.err
        await rig.steps(step)
    versions = await fleetctl("snapshot", "list", tmp_path / "backups", "--graph", rig.g, "--json", env=env)
    assert {version["nodes"] for version in versions.json["versions"]} == {len(sample().nodes)}
