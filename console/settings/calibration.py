"""Saved measurements of an engine or of agent turns, which sizing and rebalance estimates draw on."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from console.support import files
from console.support.command import Command
from probes.errors import InputError

FORMAT = 1


@dataclass(frozen=True)
class Figure:
    """The median of `samples` measurements, with their spread."""

    value: float
    unit: str
    low: float
    high: float
    samples: int


@dataclass(frozen=True, kw_only=True)
class Calibration:
    format: int = FORMAT
    subject: str  # what was measured, in words
    engine_version: str | None = None
    measured_at: str
    figures: Mapping[str, Figure]
    scale: Mapping[str, float] = field(default_factory=dict)  # how far the measurement went, such as residents
    notes: tuple[str, ...] = ()
    writes_levelled_off: bool = False  # until they do, writes_per_shard is only a lower bound


def path_for(state_dir: Path, name: str) -> Path:
    """A bare name is kept in the state folder; anything else is a path."""
    return state_dir / "calibrations" / f"{name}.json" if re.fullmatch(r"[\w-]+", name) else Path(name)


def plain_name(words: str) -> str:
    return re.sub(r"[^\w-]", "-", words)


def save(state_dir: Path, name: str, calibration: Calibration) -> Path:
    path = path_for(state_dir, name)
    files.write_json(path, msgspec.to_builtins(calibration))
    return path


def names(state_dir: Path) -> list[str]:
    """Return the names, newest first."""
    return [path.stem for path in sorted(state_dir.glob("calibrations/*.json"), key=lambda p: -p.stat().st_mtime)]


def load(state_dir: Path, name: str) -> Calibration:
    path = path_for(state_dir, name)
    if not path.exists() and path != Path(name):
        raise InputError(files.unknown(name, names(state_dir), "calibration"), f"Make one with {Command('calibrate')}.")
    document = files.read_json(path, "a calibration")
    files.check_format(document.get("format"), FORMAT, path)
    try:
        return msgspec.convert(document, Calibration)
    except ValueError as error:
        raise InputError(f"{path} is not a calibration: {error}", f"Make one with {Command('calibrate')}.") from None
