"""Running one of the operator's own shell commands. What it needs reaches it as variables, never in its text."""

import asyncio
import os
import signal
import subprocess
import tempfile
from collections.abc import Awaitable, Callable, Iterable, Mapping

from console.settings.secrets import environment_for_a_child
from probes.errors import FleetError

Hook = Callable[[], Awaitable[None]]
TIMEOUT_S = 300
STILL_PAUSED = "THE WRITERS ARE STILL PAUSED"
_SECRET_WORDS = ("SECRET", "TOKEN", "KEY", "PASSWORD")
_SHORTEST_SECRET = 4
_OUTPUT_SHOWN = 300


def hook(name: str, command: str, variables: Mapping[str, str], *, timeout: float) -> Hook:
    async def run() -> None:
        try:
            inherited = environment_for_a_child(keep=["secret"])  # which the engines and clients that it starts need
            code, said = await _run(command, {**inherited, **variables}, timeout)
        except subprocess.TimeoutExpired:
            raise FleetError(f"the {name} command did not end within {timeout:g} s") from None
        if code == 0:
            return
        cause = f"the {name} command exited with {code}"
        if said:
            cause += f" ({without(_secrets_in_environment(), said)[-_OUTPUT_SHOWN:]})"
        raise FleetError(cause)

    return run


async def _run(command: str, environment: Mapping[str, str], timeout: float) -> tuple[int, str]:
    # Its own session and no terminal: it must work after our terminal has gone, and outlive a Ctrl-C.
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(
            command,
            shell=True,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            code = await asyncio.to_thread(process.wait, timeout)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
        output.seek(0)
        return code, output.read().decode(errors="replace").strip()


def _secrets_in_environment() -> list[str]:
    return [value for name, value in os.environ.items() if any(word in name for word in _SECRET_WORDS)]


def without(secrets: Iterable[str], words: str) -> str:
    for secret in secrets:
        if len(secret) >= _SHORTEST_SECRET:
            words = words.replace(secret, "***")
    return words
