"""Bounded HTTP reads: one deadline for the whole reply, a size limit, and errors that hold no secret."""

import asyncio
import json
import re
import ssl
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from probes.errors import SourceError, describe

if TYPE_CHECKING:
    import httpx

MAX_BODY_BYTES = 16 << 20
_ADVICE = {
    401: "Give a valid bearer token; an expired one is refused even where none is needed.",
    403: "Check the API key or token. Newer gateways need the scope gateway:read.",
    429: "Polling waits as asked. Polls spend the tenant's budget, so consider a longer interval.",
}


def redact(url: str) -> str:
    """Return a URL without the password or query that it may carry."""
    without_password = re.sub(r"(?s)^(\W*https?://)?.*@", r"\1", url, flags=re.IGNORECASE)
    return re.split("[?#]", without_password)[0]


def too_large(url: str) -> SourceError:
    return SourceError(f"the reply from {redact(url)} is over the limit of {MAX_BODY_BYTES >> 20} MiB")


def status_error(url: str, status: int, retry_after: str = "") -> SourceError:
    advice = _ADVICE.get(status, "")
    if 300 <= status < 400:
        advice = "Give the final address: redirects are not followed."
    wait: float = 5 if status == 429 else 0
    if retry_after.isdecimal():
        wait = min(float(retry_after), 300)
    return SourceError(f"{redact(url)} answered HTTP {status}", advice, status=status, retry_after=wait)


def parse_json(url: str, body: bytes) -> dict[str, Any]:
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        what = "an HTML page" if body.lstrip()[:1] == b"<" else "not a JSON object"
        raise SourceError(f"the reply from {redact(url)} is {what}", "Check the address, and any proxy in between.")
    return document


class Web:
    def __init__(self, *, timeout: float, tls: ssl.SSLContext | None = None) -> None:
        self.timeout = timeout
        self._tls = tls
        self._client: httpx.AsyncClient | None = None
        self._opening = asyncio.Lock()

    def _open(self) -> "httpx.AsyncClient":
        import httpx

        # No proxy from the environment: tokens go to the configured host alone, and tunnels end on loopback.
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=32)
        tls = self._tls or ssl.create_default_context()
        return httpx.AsyncClient(verify=tls, trust_env=False, timeout=None, limits=limits)

    async def close(self) -> None:
        if client := self._client:
            self._client = None  # so that it can be used again
            await client.aclose()

    async def get(self, url: str, headers: Mapping[str, str] | None = None, *, timeout: float | None = None) -> bytes:
        async with self._opening:  # importing httpx and loading certificates would stall the screen
            if self._client is None:
                self._client = await asyncio.to_thread(self._open)
            client = self._client
        import httpx

        timeout = timeout or self.timeout
        try:
            async with asyncio.timeout(timeout):
                return await _read(client, url, {"Accept-Encoding": "gzip", **(headers or {})})
        except TimeoutError:
            raise SourceError(f"no reply from {redact(url)} within {timeout:g} s", "Is it overloaded?") from None
        except (httpx.LocalProtocolError, httpx.InvalidURL, ValueError):  # their text would quote the header
            raise SourceError(f"cannot form a request to {redact(url)}", "Check the address and token.") from None
        except (httpx.HTTPError, OSError, zlib.error) as error:
            advice = "Set ca_file." if "CERTIFICATE" in str(error) else "Check the address, and that it is running."
            raise SourceError(f"cannot read {redact(url)}: {describe(error)[:200]}", advice) from None


async def _read(client: "httpx.AsyncClient", url: str, headers: dict[str, str]) -> bytes:
    async with client.stream("GET", url, headers=headers) as response:
        # A metrics app mounted on a path redirects to that path with a slash. Nothing else is followed.
        if response.next_request and response.next_request.url.path == f"{response.url.path}/" and url[-1] != "/":
            return await _read(client, f"{url}/", headers)
        if response.status_code != 200:
            raise status_error(url, response.status_code, response.headers.get("retry-after", ""))
        inflate = zlib.decompressobj(31) if response.headers.get("content-encoding") == "gzip" else None
        body = bytearray()
        async for chunk in response.aiter_raw():
            body += inflate.decompress(chunk, MAX_BODY_BYTES + 1) if inflate else chunk
            if len(body) > MAX_BODY_BYTES:
                raise too_large(url)
        return bytes(body)
