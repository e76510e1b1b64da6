"""A bug ends the console with a plain traceback. Textual's own would print local variables, and so secrets."""

import contextlib
import inspect
import re
from pathlib import Path

import pytest
from textual.app import App

import console
from console.settings.resolve import Settings
from console.tui.app import Console
from console.tui.link import Link
from tests.helpers.graphs import until


def fail():
    password = "hunter" + "2"
    raise ZeroDivisionError(f"a bug, {len(password)}")


async def fail_later():
    fail()


@pytest.mark.parametrize("cause", [lambda app: app.call_later(fail), lambda app: app.jobs.spawn(fail_later())])
async def test_a_bug_in_a_handler_or_a_job_prints_no_local_variable(cause, capfd):
    app = Console(Link(Settings()))
    with contextlib.suppress(ZeroDivisionError):  # the pilot raises it again
        async with app.run_test():
            cause(app)
            await until(lambda: app.parting_words)
    await app.finish()
    words = "\n".join(app.parting_words)
    assert "met a bug" in words and "ZeroDivisionError: a bug, 7" in words
    assert "hunter2" not in words + "".join(capfd.readouterr())


def test_only_one_private_name_of_textuals_app_is_used():
    private = {name for name, _ in inspect.getmembers(App, callable) if re.fullmatch(r"_[a-z]\w+", name)}
    faces = Path(console.__file__).parent / "tui"
    source = (faces / "app.py").read_text() + (faces / "crash.py").read_text()
    assert private & set(re.findall(r"(?:self\.|def )(_\w+)", source)) == {"_fatal_error"}
