"""The operator's own PromQL panels."""

import contextlib
import math
from collections import defaultdict
from dataclasses import replace

from console.settings.readers import Panel
from console.watch import history
from console.watch.history import History
from console.watch.state import PanelValue, Severity
from probes.errors import SourceError
from probes.prometheus import Prometheus, Reply, Series

_NO_VALUE = "its query gives no number, so its levels cannot be checked. If none means well, add `or vector(0)`"


async def value(client: Prometheus, panel: Panel) -> PanelValue:
    try:
        reply = await client.query(panel.query)
    except SourceError as error:
        return PanelValue(panel.title, panel.unit, error=str(error))
    doubt = panel.doubt or _partial(reply)
    numbers = [series for series in reply.series if not math.isnan(_latest(series))]
    if numbers:
        shown = _judged(panel, max(numbers, key=lambda series: _badness(panel, _latest(series))))
    else:
        shown = PanelValue(panel.title, panel.unit, error=_NO_VALUE if _levels(panel) else None)
    return replace(shown, error=doubt or shown.error)


def _judged(panel: Panel, series: Series) -> PanelValue:
    number, levels = _latest(series), _levels(panel)
    labels = ", ".join(f"{name}={value}" for name, value in series.labels.items())
    infinite = math.isinf(number)
    shown = PanelValue(panel.title, panel.unit, None if infinite else number, labels, infinite=infinite)
    for severity, level in levels.items():
        if _badness(panel, number) >= _badness(panel, level):
            return replace(shown, severity=severity, limit=level)
    if infinite and levels:
        return replace(shown, error="its query gives infinity, as on dividing by zero")
    return shown


def _levels(panel: Panel) -> dict[Severity, float]:
    """Return the levels, the gravest first."""
    levels = {Severity.CRITICAL: panel.critical, Severity.WARNING: panel.warning}
    return {severity: level for severity, level in levels.items() if level is not None}


def _latest(series: Series) -> float:
    return series.points[-1][1]


def _partial(reply: Reply) -> str | None:
    return f"Prometheus's answer is partial: {reply.partial}" if reply.partial else None


async def add_past(client: Prometheus, panel: Panel, past: History, step: float) -> None:
    by_time = defaultdict(list)
    with contextlib.suppress(SourceError):  # its own poll says why
        for series in (await client.query_range(panel.query, seconds=history.SPAN_S, step=step)).series:
            for at, number in series.points:
                if math.isfinite(number):
                    by_time[at].append(number)
    for at, numbers in sorted(by_time.items()):
        past.record(history.panel_key(panel.title), at, (max(numbers, key=lambda each: _badness(panel, each)),))


def _badness(panel: Panel, number: float) -> float:
    return -number if panel.below else number
