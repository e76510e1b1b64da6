import random
import string
import subprocess
from fractions import Fraction
from urllib.parse import unquote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from console.settings import config, paths
from console.settings.access import Access
from console.settings.resolve import resolve
from console.support import files, numbers, text
from console.watch import doctor
from probes import web
from probes.errors import FleetError, InputError

CONFIG = """format = 1
current = "prod"

[contexts.prod]  # keep me
endpoints = ["tcp://a:1", "tcp://b:1"]
gateway = "gw:9000/"
secret_file = "secret"
read_only = true
interval = "500ms"
dial = { "tcp://a:1" = "127.0.0.1:7001" }
thresholds = { gateway_error_ratio = "2%", queue_depth = "25k" }

[[contexts.prod.panels]]
title = "Pöol"
query = "pg_pool"
critical = 90
"""


def write(name, data):
    path = paths.config_path().with_name(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data if isinstance(data, bytes) else data.encode())


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_endings_give_the_same_settings(encoding, ending):
    write("config.toml", CONFIG.replace("\n", ending).encode(encoding))
    write("secret", f"s3cret{ending}".encode(encoding))
    settings = resolve(env={})
    assert (settings.endpoints, settings.gateway, settings.interval) == (
        ("tcp://a:1", "tcp://b:1"),
        "http://gw:9000",
        0.5,
    )
    assert (settings.dial, settings.panels[0].title) == ({"tcp://a:1": "tcp://127.0.0.1:7001"}, "Pöol")
    assert (settings.thresholds.gateway_error_ratio, settings.thresholds.queue_depth) == (0.02, 25_000)
    assert Access(settings).credentials.secret == "s3cret"


def test_every_fault_is_named_at_once():
    write("config.toml", CONFIG.replace("gateway =", "gatway =").replace('"25k"', '"lots"').replace("_file", ""))
    with pytest.raises(InputError) as caught:
        resolve(env={})
    lines = str(caught.value).splitlines()
    assert "contexts: prod: unknown key 'gatway' (did you mean 'gateway'?)" in lines[0]
    assert "secrets do not go in this file" in lines[1]
    assert "thresholds: queue_depth: 'lots' is not a number" in lines[2]


@pytest.mark.parametrize(
    ("data", "said"),
    [(CONFIG.encode("cp1252"), "line 14: this is not UTF-8"), ("format = 2", "Upgrade"), ("current = “a”", "curly")],
)
def test_unreadable_configs(data, said):
    write("config.toml", data)
    with pytest.raises(InputError, match=said):
        resolve(env={})


def test_an_empty_command_is_refused():
    write("config.toml", 'format = 1\n[contexts.prod.commands]\nresume = " "\n')
    with pytest.raises(InputError, match="commands: resume: this command is empty"):
        resolve(env={})


def test_flag_then_environment_then_context():
    write("config.toml", CONFIG)
    env = {"FLEETCTL_GATEWAY": "http://env", "GRAPH_SERVICE_TCP_ADDR": "h:1", "FLEETCTL_READ_ONLY": "0"}
    settings = resolve({"gateway": "http://flag"}, env | {"GRAPH_SERVICE_AUTH_SECRET": "hunter2"})
    shown = {row["name"]: (row["value"], row["origin"]) for row in doctor.origins(settings)}
    assert shown["gateway"] == ("http://flag", "--gateway")
    assert shown["endpoints"] == ("tcp://h:1", "$GRAPH_SERVICE_TCP_ADDR")
    assert shown["read_only"] == ("True", "context prod")
    assert shown["secret"] == ("(set)", "$GRAPH_SERVICE_AUTH_SECRET")
    assert "hunter2" not in repr(settings)
    env |= {"GRAPH_SERVICE_ENDPOINTS": "tcp://x:1,tcp://y:1"}
    assert resolve(env=env).endpoints == ("tcp://x:1", "tcp://y:1")
    assert resolve(env=env | {"ENGINE_ENDPOINT": "tcp://z:1"}).endpoints == ("tcp://z:1",)


def test_saving_keeps_comments():
    write("config.toml", CONFIG)
    config.save(current="new", add=("new", {"gateway": "http://g"}))
    assert "# keep me" in paths.config_path().read_text()
    assert (resolve(env={}).gateway, list(config.load().contexts)) == ("http://g", ["prod", "new"])


def test_secrets_from_a_command_and_from_the_platform_s_file():
    files.write_private(paths.platform_secret_path(), b"shared\n")
    assert Access(resolve(env={})).credentials.secret == "shared"
    write("config.toml", '[contexts.a]\nsecret_command = "echo one"\n[contexts.b]\nsecret_command = "echo two; exit 4"')
    assert Access(resolve({"context": "a"}, {})).credentials.secret == "one"
    with pytest.raises(FleetError, match="exited with 4") as caught:
        Access(resolve({"context": "b"}, {}))
    assert "two" not in str(caught.value)


def guarded(newer=False, **env):
    return [(check.detail.split()[0], check.result) for check in doctor.production_guard(env, newer=newer)]


def test_the_production_guard_lists_every_fault():
    assert guarded() == []
    assert len(guarded(APP_PROFILE="prod")) == len(guarded(APP_PROFILE='"prod"')) == 3
    env = {"APP_PROFILE": " Production", "GRAPH_PERSISTENCE_TYPE": "postgres", "A2A_BROKER": "kafka"}
    assert guarded(**env, A2A_STORAGE="'In_Memory'") == [("A2A_STORAGE", "failed")]
    assert guarded(**env, A2A_STORAGE="redis") == guarded(newer=True, **env) == []
    assert guarded(newer=None, **env) == [("A2A_STORAGE", "warning")]


def test_our_own_variables_lose_an_env_files_quotes():
    env = {"FLEETCTL_GATEWAY": '"http://g:9000"', "FLEETCTL_READ_ONLY": "'on'", "FLEETCTL_TOKEN": '"t"'}
    settings = resolve(env=env | {"GRAPH_SERVICE_AUTH_SECRET": '"s"'})
    assert (settings.gateway, settings.read_only, settings.secrets["token"].value) == ("http://g:9000", True, "t")
    assert settings.secrets["secret"].value == '"s"'  # as the platform reads it


@pytest.mark.parametrize(
    ("typed", "unit", "level"),
    [
        ("95%", "%", 95),
        ("95%", "", 0.95),
        ("500ms", "", 0.5),
        ("500ms", "seconds", 0.5),
        ("2s", "ms", 2000),
        (-10, "", -10),
        ("-1.5k", "jobs", -1500),
        ("2GB", "MB", 2000),
        ("512Mi", "bytes", 2**29),
        ("500M", "", 5e8),
        ("500m", "", None),
        ("5m", "s", None),
        ("500ms", "jobs", None),
    ],
)
def test_a_panels_level_is_read_in_its_unit_or_questioned(typed, unit, level):
    (panel,) = config.KEYS["panels"]([{"title": "t", "query": "q", "unit": unit, "critical": typed}])
    assert (panel.critical, bool(panel.doubt)) == (level, level is None)


@pytest.mark.parametrize("password", ["123/abc", "a@b", "x?y", "x#y", "p:q/r@s", "%2Fz", "a b", "é//"])
@pytest.mark.parametrize("scheme", ["http://", ""])
def test_a_password_in_an_address_is_sent_whole_and_never_shown(password, scheme):
    typed = f"{scheme}user:{password}@127.0.0.1:9090/p"
    url = resolve({"prometheus": typed}, {}).prometheus
    parts = urlsplit(url)
    assert (parts.hostname, unquote(parts.password)) == ("127.0.0.1", unquote(password))
    assert (web.redact(url), web.redact(typed)) == ("http://127.0.0.1:9090/p", f"{scheme}127.0.0.1:9090/p")


def test_an_address_with_an_unknown_scheme_is_refused_without_its_password():
    with pytest.raises(FleetError, match="http://HOST:PORT") as refusal:
        resolve({"prometheus": "htps://user:hunter2@127.0.0.1:9090"}, {})
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("typed", "unit", "value"),
    [
        *((typed, "count", 10**6) for typed in ("1M", "1m", "1,000,000", "1_000_000", "1 000 000", "1e6", "1 million")),
        ("250k", "count", 250_000),
        ("2%", "count", Fraction(1, 50)),
        (0.07, "count", Fraction(7, 100)),
        ("52 KiB", "bytes", 53_248),
        ("10MB/s", "bytes", 10**7),
        ("150ms", "seconds", Fraction(3, 20)),
        ("1.000.000", "count", 10**6),
        ("2,5%", "count", Fraction(1, 40)),
        ("1.234,5", "count", Fraction(2469, 2)),
        ("0,500", "count", Fraction(1, 2)),
        ("64Gi", "bytes", 2**36),
        ("1,5 GB", "bytes", 15 * 10**8),
        *((typed, "seconds", 5400) for typed in ("1h30m", "1h 30min", "1 hour 30 minutes", "1,5h", "90m", "5.4e3")),
        *((typed, "seconds", 7 * 86400) for typed in ("1w", "7 days")),
        ("2sec", "seconds", 2),
        ("1.500", "seconds", Fraction(3, 2)),
    ],
)
def test_numbers_as_people_write_them(typed, unit, value):
    assert numbers.parse(typed, unit) == value


@pytest.mark.parametrize(
    "typed", ["-5", "nan", "inf", "", "1,5,5", "1.00.000", "1,000.000,5", "1e999", "5kk", True, "١"]
)
def test_nonsense_numbers(typed):
    with pytest.raises(InputError):
        numbers.parse(typed)


@pytest.mark.parametrize("typed", ["1h30", "-1h30m", "1h-30m", "h", "3M"])
def test_durations_in_doubt(typed):
    with pytest.raises(InputError):
        numbers.parse(typed, "seconds")


@given(st.text())
def test_cleaned_text_holds_no_control_character(words):
    assert not [c for c in text.clean(words) if ord(c) < 32 or 127 <= ord(c) < 160 or c == "\u202e"]


@pytest.mark.parametrize("word", ["a b", "$(touch x)", "it's", "a\x1b[2J\n'b\\", "図\u202e"])
def test_a_suggested_command_pastes_back_as_the_same_word(word):
    quoted = text.clean(text.quote(word))
    assert subprocess.check_output(["bash", "-c", f"printf %s {quoted}"]).decode() == word


def test_a_secret_of_any_characters_is_read_as_it_is(tmp_path):
    rng = random.Random(1)
    for _ in range(300):
        secret = "".join(rng.choices(string.ascii_letters + string.punctuation + "éß", k=rng.randint(1, 40)))
        (tmp_path / "secret").write_bytes(secret.encode(rng.choice(["utf-8", "utf-8-sig"])))
        assert files.read_text(tmp_path / "secret") == secret
