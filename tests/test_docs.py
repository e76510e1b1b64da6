"""The manual, held to the product: the tutorial is played, and every link leads somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from console.watch import runbook
from tests import reference
from tests.helpers.driver import opened_demo
from tests.helpers.rig import environment, fleetctl

ROOT = Path(__file__).parent.parent
TUTORIAL = (ROOT / "docs/tutorial.md").read_text()
NAMED_KEYS = {"enter": ["enter"], "esc": ["escape"]}


def sections(page):
    parts = re.split(r"^#+ (.*)$", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL), flags=re.MULTILINE)
    anchors = (re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in parts[1::2])
    return dict(zip(anchors, parts[2::2], strict=True))


@pytest.mark.slow
async def test_the_tutorials_keys_show_what_it_says():
    rows = re.findall(r"^\| (`.*`) \| .* \| `(.*)` \|$", TUTORIAL, re.MULTILINE)
    assert len(rows) > 15
    async with opened_demo() as (_, ui):
        await ui.see("49 graphs")
        for keys, shown in rows:
            for key in re.findall("`(.*?)`", keys):
                await ui.press(*NAMED_KEYS.get(key, key))
            await ui.see(shown)


@pytest.mark.slow
async def test_the_tutorials_commands_work(fleet, tmp_path):
    lines = re.findall(r"^\./dev (?!demo)(.*)$", TUTORIAL, re.MULTILINE)
    assert len(lines) == 4
    for line in lines:
        words = shlex.split(line.replace("/tmp", str(tmp_path)))
        done = await fleetctl(*words, env=environment(fleet.credentials, fleet.endpoints, fleet.gateway.url))
        assert done.code == 0, done.err


@pytest.mark.parametrize(
    "page", [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.name
)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in sections(path), f"{target}#{anchor}"


def test_each_finding_that_names_a_runbook_entry_is_in_it():
    entries = sections(ROOT / "docs/runbook.md")
    for entry, codes in runbook.ENTRIES.items():
        assert [code for code in codes if f"`{code}`" not in entries[entry]] == []


def test_the_reference_is_what_the_code_says():
    outdated = [page.name for page in ROOT.glob("docs/*.md") if reference.brought_up_to_date(page) != page.read_text()]
    assert outdated == [], "run ./dev docs"
