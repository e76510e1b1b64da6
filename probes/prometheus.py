"""Prometheus queries through prometheus-api-client, which blocks: so on a thread, with a real deadline."""

import asyncio
import functools
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from probes import web
from probes.errors import FleetError, SourceError
from probes.metrics import Sample

if TYPE_CHECKING:
    import requests


class Series(NamedTuple):
    name: str
    labels: dict[str, str]
    points: list[tuple[float, float]]


class Prometheus:
    def __init__(
        self, url: str, *, timeout: float, token: Callable[[], str] | None = None, ca_file: str | None = None
    ) -> None:
        self.url = url.rstrip("/")
        self.timeout = timeout
        self._token = token
        self._ca_file = ca_file

    async def series(self, query: str) -> list[Series]:
        """An instant query. A range selector such as `up[5m]` gives each series' stored points."""
        return await self._ask(lambda client: client.custom_query(query))

    async def query(self, query: str) -> list[Sample]:
        return [Sample(row.name, row.labels, row.points[-1][1]) for row in await self.series(query)]

    async def query_range(self, query: str, *, seconds: float, step: float) -> list[Series]:
        from datetime import UTC, datetime, timedelta

        end = datetime.now(UTC)
        start = end - timedelta(seconds=seconds)
        return await self._ask(lambda client: client.custom_query_range(query, start, end, f"{step:g}"))

    async def _ask(self, request: Callable[[Any], Any]) -> list[Series]:
        try:
            await asyncio.to_thread(__import__, "prometheus_api_client")  # slow, and not the server's fault
            async with asyncio.timeout(self.timeout):
                return await asyncio.to_thread(self._blocking, request)
        except TimeoutError:
            raise SourceError(f"no reply from {web.redact(self.url)} within {self.timeout:g} s") from None

    def _blocking(self, request: Callable[[Any], Any]) -> list[Series]:
        import requests
        from prometheus_api_client import PrometheusConnect
        from urllib3.util.retry import Retry

        headers = {"Authorization": f"Bearer {self._token()}"} if self._token else None
        with requests.Session() as session:
            session.trust_env = False
            session.verify = self._ca_file or True
            session.hooks["response"].append(functools.partial(self._vet, deadline=time.monotonic() + self.timeout))
            try:
                client = PrometheusConnect(self.url, headers, retry=Retry(0), session=session, timeout=self.timeout)
                return _series(request(client))
            except (FleetError, TimeoutError):
                raise
            except Exception as error:
                raise self._explain(error) from None

    def _vet(self, response: "requests.Response", *, deadline: float, **_: object) -> None:
        """Bound the reply's size and time, and name a failure, before the library reads it."""
        body = bytearray()
        for chunk in response.iter_content(1 << 14):
            body += chunk
            if len(body) > web.MAX_BODY_BYTES:
                raise web.too_large(self.url)
            if time.monotonic() > deadline:
                raise TimeoutError
        if response.status_code in (400, 422):
            why = str(web.parse_json(self.url, bytes(body)).get("error"))[:200]
            raise SourceError(f"Prometheus refused the query: {why}", "Correct the query.", status=400)
        if response.status_code != 200:
            raise web.status_error(self.url, response.status_code, response.headers.get("retry-after", ""))
        if body.lstrip()[:1] != b"{":
            web.parse_json(self.url, bytes(body))
        response._content = bytes(body)  # the library reads the body next, and we have drained the stream

    def _explain(self, error: Exception) -> Exception:
        """In our own words, as the libraries' errors quote headers."""
        from requests import exceptions

        where = web.redact(self.url)
        no_connection = isinstance(error, exceptions.ConnectionError | exceptions.RetryError)
        if isinstance(error, exceptions.Timeout) or (no_connection and "timed out" in str(error)):
            return TimeoutError()
        if isinstance(error, exceptions.SSLError):
            return SourceError(f"cannot connect to {where} over TLS", "Set ca_file.")
        if no_connection:
            return SourceError(f"cannot connect to {where}", "Check the address, and that Prometheus is running.")
        return SourceError(f"the reply from {where} is not Prometheus's", "Check the address.")


def _series(result: Any) -> list[Series]:
    if result and not isinstance(result[0], dict):  # a scalar comes back as [time, "value"]
        result = [{"metric": {}, "value": result}]
    found = []
    for row in result:
        labels = {str(key): str(value) for key, value in row["metric"].items()}
        pairs = ((float(at), float(value)) for at, value in row.get("values") or [row["value"]])
        if points := [point for point in pairs if math.isfinite(point[1])]:
            found.append(Series(labels.pop("__name__", ""), labels, points))
    return found
