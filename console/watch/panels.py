"""The operator's own PromQL panels."""

import contextlib
import math
from collections import defaultdict
from dataclasses import replace

from console.settings.config import Panel
from console.watch import history
from console.watch.history import History
from console.watch.state import PanelValue, Severity
from probes.errors import SourceError
from probes.prometheus import Prometheus

_NO_VALUE = "its query gives no number, so its levels cannot be checked. If none means well, add `or vector(0)`"


async def value(client: Prometheus, panel: Panel) -> PanelValue:
    try:
        reply = await client.query(panel.query)
    except SourceError as error:
        return PanelValue(panel.title, panel.unit, error=str(error))
    levels = {Severity.CRITICAL: panel.critical, Severity.WARNING: panel.warning}
    has_a_level = any(level is not None for level in levels.values())
    doubt = panel.doubt or (f"Prometheus's answer is partial: {reply.partial}" if reply.partial else None)
    numbers = [series for series in reply.series if not math.isnan(series.points[-1][1])]
    if not numbers:
        return PanelValue(panel.title, panel.unit, error=doubt or (_NO_VALUE if has_a_level else None))
    worst = max(numbers, key=lambda series: _badness(panel, series.points[-1][1]))
    number, labels = worst.points[-1][1], ", ".join(f"{name}={value}" for name, value in worst.labels.items())
    infinite = math.isinf(number)
    shown = PanelValue(panel.title, panel.unit, None if infinite else number, labels, error=doubt, infinite=infinite)
    for severity, level in levels.items():
        if level is not None and _badness(panel, number) >= _badness(panel, level):
            return replace(shown, severity=severity, limit=level)
    if infinite and has_a_level:
        return replace(shown, error=doubt or "its query gives infinity, as on dividing by zero")
    return shown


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
