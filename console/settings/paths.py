"""Where fleetctl and the platform keep their files. These follow XDG on every system."""

from pathlib import Path

import platformdirs.unix

_OURS = platformdirs.unix.Unix("fleetctl")


def config_path() -> Path:
    return _OURS.user_config_path / "config.toml"


def state_dir() -> Path:
    return _OURS.user_state_path


def platform_secret_path() -> Path:
    return platformdirs.unix.Unix("agent-utilities").user_data_path / "engine_secret"
