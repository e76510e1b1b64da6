"""Secrets from the environment, a file or a command. They are never printed, and never come from a flag."""

import contextlib
import os
import subprocess
import threading
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path

from console.support import files
from probes.errors import FleetError

SECRETS = {  # by name, the variable that can give each
    "secret": "GRAPH_SERVICE_AUTH_SECRET",
    "token": "FLEETCTL_TOKEN",
    "api_key": "FLEETCTL_API_KEY",
    "prometheus_token": "FLEETCTL_PROMETHEUS_TOKEN",
    "prometheus_password": "FLEETCTL_PROMETHEUS_PASSWORD",
    "oidc_token": "FLEETCTL_OIDC_TOKEN",
    "backup_key": "FLEETCTL_BACKUP_KEY",
}
_REFRESH_S = 60


def environment_for_a_child(*, keep: Collection[str] = ()) -> dict[str, str]:
    """Return our environment less fleetctl's secrets, except for those that are named."""
    hidden = {variable for name, variable in SECRETS.items() if name not in keep}
    return {name: value for name, value in os.environ.items() if name not in hidden}


@dataclass(frozen=True)
class Secret:
    """Where a secret comes from: its `value`, a `file`, or a shell `command`."""

    name: str
    value: str = field(default="", repr=False)
    file: Path | None = None
    command: str = field(default="", repr=False)

    def read(self, *, prompt: bool = True) -> str:
        """This blocks. With `prompt`, a command may ask for a passphrase on the terminal."""
        if self.file is None and not self.command:
            return self.value
        text = files.read_text(self.file) if self.file else self._run(prompt)
        if not text.strip():
            raise FleetError(f"{self.file or self.name + '_command'} gives an empty {self.name}", "Correct it.")
        return text.strip()

    def _run(self, prompt: bool) -> str:
        advice = "Run it by hand to see why; its output is not shown here, as it may hold the secret."
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(
            self.command, shell=True, env=environment_for_a_child(), start_new_session=not prompt, **pipes
        ) as process:  # type: ignore[call-overload]
            try:
                process.wait(60)
            except subprocess.TimeoutExpired:
                process.kill()
                raise FleetError(f"{self.name}_command did not end within 60 s", advice) from None
            if process.returncode:
                raise FleetError(f"{self.name}_command exited with {process.returncode}", advice)
            os.set_blocking(process.stdout.fileno(), False)  # an agent that it has left running may hold the pipe open
            return bytes(process.stdout.read() or b"").decode(errors="replace")

    def refreshing(self, *, prompt: bool = True) -> Callable[[], str]:
        """Read a token that expires now, and again in the background once the value is a minute old."""
        value, read_at = self.read(prompt=prompt), time.monotonic()

        def refresh() -> None:
            nonlocal value
            with contextlib.suppress(FleetError):  # keep the old one; its source will say if it has expired
                value = self.read(prompt=False)

        def current() -> str:
            nonlocal read_at
            if time.monotonic() - read_at > _REFRESH_S:
                read_at = time.monotonic()
                threading.Thread(target=refresh, daemon=True).start()
            return value

        return current
