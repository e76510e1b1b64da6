"""The bundled engine on its own, with the real server's flags."""

import asyncio
import contextlib
import os
import signal
import tempfile
from pathlib import Path

import click

from engine_stub.disk import Folder
from engine_stub.server import StubEngine
from probes.errors import describe


def _address(_context: click.Context, _option: click.Parameter, text: str | None) -> tuple[str, int] | None:
    if text is None:
        return None
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise click.BadParameter("write HOST:PORT, such as 127.0.0.1:9100")
    return host.strip("[]"), int(port)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--socket-path", envvar="GRAPH_SERVICE_SOCKET", help="Unix socket to listen on.")
@click.option("--tcp-addr", callback=_address, help="HOST:PORT to listen on.")
@click.option("--metrics-addr", callback=_address, envvar="GRAPH_SERVICE_METRICS_ADDR", help="HOST:PORT for /metrics.")
@click.option("--auth-secret", envvar="GRAPH_SERVICE_AUTH_SECRET", default="", help="Prefer the environment variable.")
@click.option("--allow-insecure", is_flag=True, envvar="EPISTEMIC_GRAPH_ALLOW_INSECURE", help="Run without a secret.")
@click.option("--persist-dir", type=click.Path(path_type=Path), envvar="GRAPH_SERVICE_PERSIST_DIR", help="Data folder.")
@click.option("--checkpoint-interval", type=click.IntRange(0), default=300, help="Seconds; 0 turns it off.")
@click.option("--persist-on-shutdown", is_flag=True, expose_value=False, help="Accepted; SIGTERM always checkpoints.")
@click.option("--max-inflight", type=click.IntRange(1), envvar="EPISTEMIC_GRAPH_MAX_INFLIGHT", default=1024)
def main(
    socket_path: str | None,
    tcp_addr: tuple[str, int] | None,
    metrics_addr: tuple[str, int] | None,
    auth_secret: str,
    allow_insecure: bool,
    persist_dir: Path | None,
    checkpoint_interval: int,
    max_inflight: int,
) -> None:
    """Run fleetctl's bundled stand-in for epistemic-graph-server. It is for rehearsals, not for real data."""
    if not auth_secret and not allow_insecure:
        raise click.UsageError("no secret: set GRAPH_SERVICE_AUTH_SECRET, or pass --allow-insecure")
    if not socket_path and not tcp_addr:
        socket_path = os.path.join(os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir(), "epistemic-graph.sock")
        if os.path.exists(socket_path):
            raise click.UsageError(f"{socket_path} may be a real engine's: pass --socket-path or --tcp-addr")

    async def serve() -> None:
        engine = StubEngine(
            secret=auth_secret,
            disk=Folder(persist_dir) if persist_dir else None,
            tcp=tcp_addr,
            socket_path=socket_path,
            metrics_addr=metrics_addr,
            max_inflight=max_inflight,
            checkpoint_interval=checkpoint_interval,
        )
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await engine.start()
        click.echo(f"bundled engine listening on {engine.endpoint}", err=True)
        await stop.wait()
        await engine.kill()
        engine.store.checkpoint()
        if socket_path:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(socket_path)

    try:
        asyncio.run(serve())
    except OSError as error:
        raise click.ClickException(f"cannot start: {describe(error)}. Choose another address or folder.") from None


if __name__ == "__main__":
    main()
