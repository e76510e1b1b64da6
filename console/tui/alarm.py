"""The bell and the window's title, for an operator who is looking at another window."""

from collections.abc import Callable

from console.support import text
from console.watch.state import FleetState, Severity

_LONGEST_TITLE = 120


class Alarm:
    def __init__(self, ring: Callable[[], None], set_title: Callable[[str], None]) -> None:
        self._ring, self._set_title = ring, set_title
        self._known: set[tuple[str, str]] = set()
        self._title = ""

    def notice(self, state: FleetState) -> None:
        critical = [finding for finding in state.findings if finding.severity is Severity.CRITICAL]
        keys = {finding.key for finding in critical}
        if keys - self._known:
            self._ring()
        self._known = keys
        title = f"fleetctl {state.context or ''}".strip()
        if critical:
            title = f"CRITICAL {title}: {critical[0].code.replace('_', ' ')}, {critical[0].subject}"
        if title != self._title:
            self._title = title
            self._set_title(text.clean(title)[:_LONGEST_TITLE])
