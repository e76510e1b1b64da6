"""Prometheus's alert rules and a Grafana dashboard for the series of `serve`. Routing is left to Alertmanager."""

import json
from typing import Any

from console.watch import runbook

_ONE_A_FLEET = "max without (instance, pod)"  # so that two of serve raise one alert
# By severity: how long a finding counts after it was last served, which bridges a restart, and how long it must stand.
_TIMES = {"critical": ("20s", "5s"), "warning": ("2m", "5m")}


def rules(docs_url: str) -> str:
    """Return a rule file. `docs_url` is where the folder docs is published, or nothing."""
    base = f"{docs_url.rstrip('/')}/" if docs_url else "docs/"
    listed = "|".join(code for codes in runbook.ENTRIES.values() for code in codes)
    groups = {entry: (f'code=~"{"|".join(codes)}"', f"runbook.md#{entry}") for entry, codes in runbook.ENTRIES.items()}
    groups["another-finding"] = f'code!~"{listed}"', "findings.md"
    alerts = [
        _alert(
            f"Fleetctl{entry.title().replace('-', '')}{severity.title() if severity == 'warning' else ''}",
            f'{_ONE_A_FLEET} (max_over_time(fleetctl_finding{{{codes}, severity="{severity}"}}[{counts_for}]))',
            stands_for,
            severity,
            "{{ $labels.code }}: {{ $labels.subject }}. Run fleetctl status for the tenants and the next step.",
            base + page,
        )
        for entry, (codes, page) in groups.items()
        for severity, (counts_for, stands_for) in _TIMES.items()
    ]
    polled = "fleetctl_last_poll_timestamp_seconds"
    gone = f"time() - {_ONE_A_FLEET} (max_over_time({polled}[1d])) > 60 or absent_over_time({polled}[1d])"
    words = "fleetctl serve is gone or has stopped polling, so nobody is paged for this fleet."
    alerts.append(_alert("FleetctlServeIsGone", gone, "30s", "critical", words, f"{base}runbook.md#serve-is-gone"))
    return "groups:\n  - name: fleetctl\n    interval: 5s\n    rules:\n" + "".join(alerts)


def _alert(name: str, query: str, stands_for: str, severity: str, summary: str, url: str) -> str:
    return f"""\
      - alert: {name}
        expr: {json.dumps(query)}
        for: {stands_for}
        labels:
          severity: {severity}
        annotations:
          summary: {json.dumps(summary)}
          runbook_url: {json.dumps(url)}
"""


_JOB = '{job=~"$job"}'
_PANELS = (  # its title, kind, unit, width and query
    ("Shards up", "stat", "none", 6, f"sum(max by (endpoint) (fleetctl_shard_up{_JOB}))"),
    ("Shards down", "stat", "none", 6, f"sum(1 - max by (endpoint) (fleetctl_shard_up{_JOB}))"),
    (
        "Oldest backup",
        "stat",
        "s",
        6,
        f"time() - min(max by (endpoint) (fleetctl_backup_last_success_timestamp_seconds{_JOB}))",
    ),
    ("Writers paused", "stat", "bool_yes_no", 6, f"max(fleetctl_writers_paused{_JOB})"),
    ("Findings", "table", "none", 16, f"max by (severity, code, subject) (fleetctl_finding{_JOB})"),
    ("Open moves", "table", "none", 8, f"max by (plan, phase) (fleetctl_move_open{_JOB})"),
    ("Fullness", "timeseries", "percentunit", 12, f"topk(20, max by (endpoint) (fleetctl_shard_fullness_ratio{_JOB}))"),
    (
        "Calls a second",
        "timeseries",
        "reqps",
        12,
        f"topk(20, max by (endpoint) (fleetctl_shard_calls_per_second{_JOB}))",
    ),
    ("Probe", "timeseries", "s", 12, f"topk(20, max by (endpoint) (fleetctl_shard_probe_duration_seconds{_JOB}))"),
    ("Backups an hour", "timeseries", "none", 12, f"sum by (result) (increase(fleetctl_backup_runs_total{_JOB}[1h]))"),
)
_SOURCE = {"type": "prometheus", "uid": "${datasource}"}


def dashboard() -> str:
    panels: list[dict[str, Any]] = []
    x = y = 0
    for title, kind, unit, width, query in _PANELS:
        height = 4 if kind == "stat" else 8
        target = {
            "refId": "A",
            "expr": query,
            "instant": kind != "timeseries",
            "legendFormat": "{{endpoint}}{{result}}",
        }
        panels.append(
            {
                "id": len(panels) + 1,
                "title": title,
                "type": kind,
                "datasource": _SOURCE,
                "gridPos": {"x": x, "y": y, "w": width, "h": height},
                "fieldConfig": {"defaults": {"unit": unit}, "overrides": []},
                "targets": [target | {"format": "table" if kind == "table" else "time_series"}],
            }
        )
        x, y = (x + width, y) if x + width < 24 else (0, y + height)
    jobs = "label_values(fleetctl_last_poll_timestamp_seconds, job)"
    variables = [
        {"name": "datasource", "label": "Prometheus", "type": "datasource", "query": "prometheus"},
        {"name": "job", "label": "Fleet", "type": "query", "datasource": _SOURCE, "query": jobs, "refresh": 2},
    ]
    document = {
        "uid": "fleetctl",
        "title": "fleetctl",
        "schemaVersion": 39,
        "refresh": "30s",
        "time": {"from": "now-6h", "to": "now"},
        "templating": {"list": variables},
        "panels": panels,
    }
    return json.dumps(document, indent=1) + "\n"
