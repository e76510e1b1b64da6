"""serve."""

import re
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path

import click

from console.cli import output
from console.cli.options import NumberType, fleet_options, run
from console.cli.sections import SectionedCommand
from console.serve import alerts, deployment
from console.settings.access import Access
from console.settings.resolve import NotConfigured, Settings
from probes.errors import InputError

_LOOPBACK, _PORT = "127.0.0.1", 9842


def _address(typed: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:http://)?(?:(\[[0-9a-fA-F:.]+\]|[\w.-]*):)?([0-9]{1,5})/?", typed.strip())
    if found is None or int(found[2]) > 65535:
        raise InputError(f"--listen: '{typed}' is not an address", f"Write it like {_LOOPBACK}:{_PORT}.")
    return (found[1] or _LOOPBACK).strip("[]"), int(found[2])


@click.command(cls=SectionedCommand)
@click.option("--listen", metavar="HOST:PORT", default=f"{_LOOPBACK}:{_PORT}", show_default=True, help="For /metrics.")
@click.option(
    "--backup-every", type=NumberType("seconds", 1, bare=False), help="Back up into backup_dir, such as 5min."
)
@click.option(
    "--emit",
    type=click.Choice(["rules", "dashboard", "systemd", "kubernetes"], case_sensitive=False),
    help="Print alert rules, a Grafana dashboard, or what runs this command, and stop.",
)
@click.option("--docs-url", metavar="URL", default="", help="With --emit rules, where you publish the folder docs.")
@fleet_options(lazy=True)
def serve(
    settings: Callable[[], Settings], listen: str, backup_every: float | None, emit: str | None, docs_url: str
) -> None:
    """Watch unattended, serve what is found as metrics, and take backups.

    Prometheus scrapes /metrics, and Alertmanager pages. It logs one line for each event, and stops on SIGTERM.
    """
    host, port = _address(listen)
    if emit in ("rules", "dashboard"):
        click.echo(alerts.rules(docs_url) if emit == "rules" else alerts.dashboard(), nl=False)
        return
    resolved = settings()
    if emit:
        every = backup_every or resolved.backup_every
        words = ["serve", *resolved.flags, *(["--backup-every", f"{every:g}s"] if every else [])]
        words += ["--read-only"] if resolved.origins.get("read_only") == "--read-only" else []
        if emit == "systemd":
            click.echo(deployment.systemd([*_program(), *words, "--listen", listen.strip()]), nl=False)
        else:
            click.echo(deployment.kubernetes([*words, "--listen", f"0.0.0.0:{port}"], port), nl=False)
    else:
        _serve(resolved, host, port, backup_every or resolved.backup_every)


def _program() -> list[str]:
    """Return what runs this installation, wherever pipx or pip has put it."""
    script = Path(sysconfig.get_path("scripts"), "fleetctl")
    return [str(script)] if script.exists() else [sys.executable, "-m", "console.main"]


def _serve(settings: Settings, host: str, port: int, backup_every: float | None) -> None:
    from console.serve import http, service

    if not settings.configured:
        raise NotConfigured
    if (backup_every or settings.prove_every) and settings.backup_dir is None:
        raise InputError("there is no folder to back up into", "Set backup_dir in the context, or FLEETCTL_BACKUP_DIR.")

    def log(severity: str, words: str) -> None:
        output.note(service.log_line(severity, words))

    async def watch() -> None:
        async with access:
            running = service.Service(access, log, backup_every)
            with http.listening(host, port, running.served) as bound:
                log("info", f"Serving http://{f'[{host}]' if ':' in host else host}:{bound}/metrics")
                await running.run()

    access = Access(service.unattended(settings))
    run(watch(), interrupted="")
    log("info", "Stopped.")
