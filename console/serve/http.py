"""/metrics and /healthz, on threads of their own, so that a scrape never waits for a poll."""

import contextlib
import socket
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from console.serve.series import Served
from probes.errors import FleetError, describe


@contextlib.contextmanager
def listening(host: str, port: int, served: Served) -> Iterator[int]:
    """Yield the port."""
    registry = CollectorRegistry()
    registry.register(served)
    ProcessCollector(registry=registry)

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            match self.path.partition("?")[0]:
                case "/metrics":
                    status, body = 200, generate_latest(registry)
                case "/healthz":
                    status, body = (200, b"ok\n") if served.is_fresh else (503, b"The fleet was not polled lately.\n")
                case _:
                    status, body = 404, b"This serves /metrics and /healthz.\n"
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            pass

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, *_: object) -> None:
            """A scraper that hangs up is no event."""

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise FleetError(f"cannot listen on {host}:{port}: {describe(error)}", "Give another --listen.") from None
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
