"""An engine that freezes in the middle of a step costs one timeout, however many graphs were waiting for it."""

import pytest

from console.backup import create
from console.change import exports
from console.settings.access import Access
from probes.engine.client import EngineClient
from probes.errors import Timeout
from tests.helpers import peers
from tests.helpers.graphs import props, put, sample
from tests.helpers.rig import drain

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("version", peers.CLASSIC)
@pytest.mark.parametrize("step", ["backup", "cutover"])
async def test_no_call_is_begun_after_the_first_timeout(start, credentials, tmp_path, monkeypatch, version, step):
    source, target = await start(version), await start(version)
    for number in range(16):
        await put(source.client, f"g{number}", sample(number, nodes=2))
    rig = await drain(credentials, source, target)
    if step == "cutover":
        await rig.steps("copy")
        for number in range(16):
            await source.client.add_node(f"g{number}", "late", props())
    exchange, call, timeouts, sent_afterwards = EngineClient._exchange, EngineClient.call, [], []

    async def freezing(self, request, **options):
        if self.endpoint == source.endpoint and timeouts:
            sent_afterwards.append(request.body["method"])
        return await exchange(self, request, **options)

    async def timing_out(self, method, *args, **options):
        if self.endpoint == source.endpoint and method == "ToMsgpack" and not timeouts:
            source.freeze()
            self.timeout = options["timeout"] = 0.3
        try:
            return await call(self, method, *args, **options)
        except Timeout:
            timeouts.append(method)
            source.thaw()  # so that the test need not wait for the calls that were already under way
            raise

    monkeypatch.setattr(exports, "_MOST_SHARED_BYTES", 0)  # so that they queue, as large ones do
    monkeypatch.setattr(EngineClient, "_exchange", freezing)
    monkeypatch.setattr(EngineClient, "call", timing_out)
    if step == "cutover":
        assert len((await rig.step(step)).set_aside) >= 16
    else:
        async with Access(rig.settings) as access:
            assert not (await create.back_up(access, create.BackupRequest(tmp_path / "backups"))).manifest.is_whole
    assert timeouts
    assert sent_afterwards[:1] == (["DeleteGraph"] if step == "cutover" else [])  # as our lock is released
    assert sent_afterwards[1:] in ([], ["Checkpoint"])
