"""The one exception tree. Every error names its cause and, where there is one, the next step."""


class FleetError(Exception):
    """A failure to show to the operator as it is, with no traceback."""

    def __init__(self, cause: str, next_step: str = "") -> None:
        super().__init__(cause)
        self.cause = cause
        self.next_step = next_step

    def __str__(self) -> str:
        if not self.next_step:
            return self.cause
        cause = self.cause.rstrip(". ")
        if not cause.endswith("?"):
            cause += "."
        return f"{cause} {self.next_step}"


class InputError(FleetError):
    """Something the operator typed cannot be used: exit code 2."""


class SourceError(FleetError):
    """An HTTP source failed. `status` is its HTTP status, when it gave one."""

    def __init__(self, cause: str, next_step: str = "", *, status: int | None = None, retry_after: float = 0) -> None:
        super().__init__(cause, next_step)
        self.status = status
        self.retry_after = retry_after


class EngineError(FleetError):
    """A call to an engine failed."""


class TransportError(EngineError):
    """The engine did not answer."""


class Unreachable(TransportError):
    """No connection was made, so the request provably did not run."""


class OutcomeUnknown(TransportError):
    """The request may or may not have run: look before acting."""


class Timeout(OutcomeUnknown):
    """No reply came before the deadline."""


class Busy(EngineError):
    """The engine shed the request until the deadline. It did not run."""


class AuthError(EngineError):
    """The engine, or its TLS layer, does not accept us. `reason` is a short name such as `secret` or `tenant`."""

    def __init__(self, reason: str, cause: str, next_step: str = "") -> None:
        super().__init__(cause, next_step)
        self.reason = reason


class AccessDenied(EngineError):
    """We are authenticated, but may not do this."""


class GraphNotFound(EngineError):
    """The shard has no such graph."""


class GraphExists(EngineError):
    """The shard already has that graph."""


class BlobNotFound(EngineError):
    """The shard has no such blob."""


class NotRdf(EngineError):
    """The graph has a row that the engine cannot write as a triple, so it gives no triples at all."""


class Unexplained(EngineError):
    """A signed engine says only INTERNAL: for a graph that is loading, a blob that it lacks, or too long a reply."""


class ShortList(EngineError):
    """The engine holds graphs that it does not list."""


class Skipped(EngineError):
    """Engines 2.22 and 2.23 run a removal only once: the same one again gets the first one's reply, id and all."""


class TransactionConflict(EngineError):
    """Something else wrote one of its rows first, so it changed nothing."""


class DiskFailure(EngineError):
    """The engine could not read or write its disk."""


class Unsupported(EngineError):
    """This engine does not know the request, or runs without the store that would answer it."""


class TooLarge(EngineError):
    """A reply is over the caller's limit. It was dropped unread."""

    def __init__(self, size: int, limit: int) -> None:
        super().__init__(f"the reply is {size:,} bytes, over the limit of {limit:,}")
        self.size = size


class SnapshotError(FleetError):
    """A snapshot cannot be read, or cannot be expressed in the format asked for."""


def describe(error: BaseException) -> str:
    """Return one line for any exception, with the operating system's words for its own errors."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error) or type(error).__name__
