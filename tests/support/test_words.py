import pytest
from hypothesis import given
from hypothesis import strategies as st

from console.support import command, labels, text


@pytest.mark.parametrize(
    ("names", "short"),
    [
        (("tcp://engine-1.prod.example.net:9100", "tcp://engine-17.prod.example.net:9100"), ["engine-1", "engine-17"]),
        (("tcp://127.0.0.1:9100", "tcp://127.0.0.1:9101"), [":9100", ":9101"]),
        (("tcp://graph-shard-of-europe-0.svc:1", "tcp://graph-shard-of-europe-1.svc:1"), ["0", "1"]),
        (("unix:///run/eg/a.sock", "unix:///run/eg/b.sock"), ["a", "b"]),
        (("tcp://engine-1.prod.example.net:9100",), ["engine-1"]),
        (("tcp://127.0.0.1:9100",), [":9100"]),
    ],
)
def test_labels_keep_what_tells_shards_apart(names, short):
    assert list(labels.of(names).values()) == short


@given(st.sets(st.text("ab.:/-1", min_size=1, max_size=40), min_size=1, max_size=12))
def test_labels_are_short_and_distinct(names):
    found = labels.of(tuple(names)).values()
    assert len(set(found)) == len(names) and all(0 < len(label) <= labels.LONGEST for label in found)


@given(st.lists(st.text(st.characters(exclude_categories=["Cs"])), max_size=5))
def test_a_command_is_found_again_in_a_message_whatever_its_words(words):
    given = command.Command("where", *words)
    assert list(command.split(f"Run {given}, and then wait.")) == ["Run ", given, ", and then wait."]


def test_a_command_for_a_fleet_names_it_once():
    command.show_for(["--context", "b c"])
    said = "Run `fleetctl repair --yes`, not `fleetctl context list`; fleetctl status sees it. `fleetctl size --live`"
    assert command.shown(command.shown(said)) == said.replace(
        "fleetctl repair", "fleetctl --context 'b c' repair"
    ).replace("fleetctl size", "fleetctl --context 'b c' size")
    assert command.shown_in_json({"graph": "`fleetctl status`"}) == {"graph": "`fleetctl status`"}


def test_rates_and_emoji():
    assert [text.rate(rate) for rate in (0, 0.01, 2 / 3, 2.66, 26.6, 2660)] == [
        "0",
        "<0.1",
        "0.7",
        "2.7",
        "27",
        "2.66k",
    ]
    assert text.clean("a❤\ufe0fb") == "a❤\\ufe0fb"
