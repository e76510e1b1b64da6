"""A short timeout for the one shard that a test has frozen. Every other shard keeps the long one."""

import os
from unittest import mock

from probes.engine.client import EngineClient

_TIMEOUT_S = 0.3
IN_A_COMMAND = f"{__name__}:for_the_frozen_shard"  # as `first`, with FROZEN_SHARD in the command's environment


def with_shard(endpoint):
    call = EngineClient.call

    def impatient_call(self, *arguments, timeout=None, **options):
        return call(self, *arguments, timeout=_TIMEOUT_S if self.endpoint == endpoint else timeout, **options)

    return mock.patch.object(EngineClient, "call", impatient_call)


def for_the_frozen_shard():
    with_shard(os.environ["FROZEN_SHARD"]).start()
