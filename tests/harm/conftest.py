"""What fleetctl must not do to graphs that it was never asked to change, on the real engines."""

import pytest

from tests.helpers.scene import Scene


@pytest.fixture
def start(engines):
    """Starts an engine with these EPISTEMIC_GRAPH_ settings, which checkpoints only when it is told to."""

    def start(version="2.23.0", **settings):
        env = {f"EPISTEMIC_GRAPH_{name}": str(value) for name, value in settings.items()}
        return engines(version, env=env, flags=() if version.startswith("2.27") else ("--checkpoint-interval", "0"))

    return start


@pytest.fixture
def between(credentials, tmp_path):
    """An operator whose fleet is the first engine, and who may drain it into the second."""

    def between(source, target=None, *, metrics=False):
        if metrics:
            config = tmp_path / "config" / "fleetctl" / "config.toml"
            config.parent.mkdir(parents=True)
            addresses = [f'"{each.endpoint}" = "{each.metrics_url}"' for each in filter(None, (source, target))]
            config.write_text("\n".join(["format = 1", 'current = "c"', "[contexts.c.metrics]", *addresses]))
        return Scene(source, target or source, credentials, tmp_path)

    return between
