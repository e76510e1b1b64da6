"""Make every screenshot from the running console on the demo fleet: ./dev screenshots"""

import asyncio
import os
import re
from dataclasses import replace
from pathlib import Path

from console.drills.demo import Fault, demo
from console.tui.app import Console
from console.tui.link import LiveDemo

HERE = Path(__file__).resolve().parent


async def main():
    os.environ["TERM"] = "xterm-256color"
    async with demo() as running:
        os.chdir(running.settings.state_dir)  # so that the pictures show no path of this host
        running.settings = replace(running.settings, state_dir=Path())
        console = Console(LiveDemo(running))
        async with console.run_test(size=(132, 34)) as pilot:

            async def until(condition):
                async with asyncio.timeout(60):
                    while not condition():
                        await asyncio.sleep(0.05)

            async def shoot(name, *keys, settle=1.0):
                await pilot.press(*keys)
                await asyncio.sleep(settle)
                # Without the web fonts, so that viewing a picture fetches nothing.
                svg = re.sub(r"@font-face \{.*?\}", "", console.export_screenshot(simplify=True), flags=re.DOTALL)
                (HERE / f"{name}.svg").write_text(svg)
                print(f"screenshots/{name}.svg")

            await asyncio.sleep(35)  # for the charts to fill
            await pilot.press("2", "j")
            await running.inject(Fault.KILL, console.shard)
            await until(lambda: any(shard.breaker == "open" for shard in console.state.shards))
            await asyncio.sleep(12)
            await shoot("overview", "1")
            await shoot("shard", "enter")
            await shoot("shards", "2")
            await running.inject(Fault.HEAL, console.shard)
            await until(lambda: console.state.health == "ok")
            await shoot("graphs", "3", settle=2)
            await shoot("top", "8")
            await pilot.press("6", "enter")
            await until(lambda: console.prompt.display)
            await pilot.press("enter")
            await until(lambda: console.view.plan and not console.jobs.busy)
            await pilot.press("enter")
            await until(lambda: console.dialogs.is_open)
            await shoot("move", *"copy", "enter", settle=2)
            await shoot("size", "7", "enter", *"+100%", "enter", "j", "enter", *"+50%", "enter", settle=5)
        await console.finish()


asyncio.run(main())
