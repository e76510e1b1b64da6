"""No slip of the keyboard widens a command, or sends its work to an odd place."""

import resource
import subprocess
import sys
import time

import click
import pytest

from console.cli.root import fleetctl as root
from console.support import files, typed_path
from probes.errors import InputError
from tests.helpers.rig import environment, fleetctl


@pytest.fixture
def run(fleet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    return lambda *words, **env: fleetctl(*words, env=environment(fleet.credentials, fleet.endpoints) | env)


def options_with_values(command, path=()):
    context = click.Context(command)
    yield from ((*path, each.opts[0]) for each in command.params if isinstance(each, click.Option) and not each.is_flag)
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from options_with_values(command.get_command(context, name), (*path, name))


def test_every_option_refuses_an_empty_value():
    every_one = list(options_with_values(root))
    assert ("snapshot", "restore", "--lost") in every_one
    for *command, option in every_one:
        for typed in ([option, ""], [option, " "], [f"{option}="]):
            with pytest.raises(InputError, match=f"the value after {option} is empty"):
                root.make_context("fleetctl", [*command, *typed])


async def test_a_list_that_names_nothing_does_not_mean_everything(run):
    await run("snapshot", "save", "--all", "-o", "bk")
    for flags in (["--lost", ""], ["--lost", ","], ["--lost", "[]"], ["--endpoints", ","], ["--context", ""]):
        done = await run("snapshot", "restore", "bk", *flags, "--replace", "--yes")
        assert (done.code, done.out) == (2, ""), flags
    assert (await run("audit", "--json")).json["entries"] == []


async def test_m_is_neither_minutes_nor_months_and_the_question_gives_the_date(run):
    for _ in range(2):
        await run("snapshot", "save", "--all", "-o", "bk")
    for typed in ("6m", "6M", "6 m", "1y6m", "6m1d", "0.5m"):
        done = await run("snapshot", "prune", "bk", "--older-than", typed, "--yes")
        assert done.code == 2, typed
        assert "min or " in done.err
    assert "Nothing was deleted" in (await run("snapshot", "prune", "bk", "--older-than", "6min")).out
    days = {time.strftime("%Y-%m-%d", time.gmtime())}
    asked = await run("snapshot", "prune", "bk", "--older-than", "1ms")
    assert any(f"from before {day}" in asked.err for day in {*days, time.strftime("%Y-%m-%d", time.gmtime())})


async def test_a_backup_goes_where_it_was_meant_to_or_nowhere(run, tmp_path):
    for place in (
        "ftp://nas/prod",
        "s3://me:secret@bucket",
        "nas:/srv/prod",
        "me@nas:prod",
        "$NOT_SET/bk",
        "~nobody-at-all/bk",
        "--json",
    ):
        assert (await run("snapshot", "save", "--all", "-o", place)).code == 2, place
    assert (await run("snapshot", "save", "--all", FLEETCTL_BACKUP_DIR="s3://")).code == 2
    assert not list(tmp_path.iterdir())

    assert f"{tmp_path}/home/bk" in (await run("snapshot", "save", "--all", "--output=~/bk")).out
    assert f"{tmp_path}/plain" in (await run("snapshot", "save", "--all", "-o", "plain")).out
    config = tmp_path / "config" / "fleetctl" / "config.toml"
    config.parent.mkdir(parents=True)
    config.write_text('current = "c"\n[contexts.c]\nbackup_dir = "$HOME/bk"\n')
    assert f"{tmp_path}/home/bk" in (await run("snapshot", "save", "--all")).out
    assert len((await run("snapshot", "list", "~/bk", "--json")).json["backups"]) == 2


@pytest.mark.parametrize("typed", ["./nas:odd", "bk-2026-01-31T10:00:00", "a/b:c", "/srv/a:b", "price$5"])
def test_local_paths_stay_as_they_are_and_can_be_typed_again(typed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = typed_path.parse(typed)
    assert path.absolute() == tmp_path / typed
    assert typed_path.parse(str(path)).absolute() == path.absolute()


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (None, "over 2 MB"),
        (".".join(["a"] * 20_000) + " = 1", "over 20 parts"),
        ("[" + " . ".join(['"a"'] * 20_000) + "]", "over 20 parts"),
        ("residents = " + "9" * 10_000, "over 1,000 digits"),
        ("residents = 0x" + "f" * 10_000, "over 1,000 digits"),
    ],
    ids=["3 GB", "key", "table", "integer", "hexadecimal"],
)
def test_an_absurd_file_is_refused_in_little_memory(tmp_path, text, limit):
    with (tmp_path / "scenario.toml").open("w") as file:
        file.write(text) if text else file.truncate(3 * 10**9)
    done = subprocess.run(
        [sys.executable, "-m", "console.main", "size", file.name],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9)),
    )
    assert done.returncode == 2
    assert limit in done.stderr


def test_the_config_of_a_large_fleet_is_within_those_limits(tmp_path):
    shards = [f"tcp://engine-{number}.graphs.prod.svc.cluster.local:9100" for number in range(2000)]
    tables = [f"[{table}]\n" + "".join(f'"{shard}" = "{shard}"\n' for shard in shards) for table in ("dial", "metrics")]
    (tmp_path / "config.toml").write_text(f"endpoints = {shards!r}\n" + "".join(tables))
    assert files.read_toml(tmp_path / "config.toml")["endpoints"] == shards
