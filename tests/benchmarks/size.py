import json
import time
from pathlib import Path

import psutil

from console.drills import calibrate, scenario
from console.sizing import answer as answers
from console.sizing.models import MODELS
from console.sizing.scenario import Scenario
from tests.benchmarks.harness import engines, timed
from tests.benchmarks.watch import key_times, p95
from tests.helpers import peers
from tests.helpers.terminal import FLEETCTL, Terminal


async def prediction(folder):
    results = []
    for version in peers.CLASSIC:
        made = await calibrate.local(Path(peers.command(version)[0]), calibrate.Bounds(400), lambda _: None)
        sized = answers.answer(Scenario(inputs={"residents": "4000"}), made)
        predicted = float(sized.values["memory_bytes"]) + made.figures["base_bytes"].value
        async with engines(folder, version, 1) as (engine,):
            await calibrate.add_residents(engine.client, "tenant-", range(4000), calibrate.RESIDENT_NODES)
            measured = psutil.Process(engine.pid).memory_info().rss
        words = f"{version}: from 400 residents, {predicted / 1e6:.0f} MB predicted for 4,000"
        words += f" and {measured / 1e6:.0f} MB measured"
        results.append((f"{words}: {predicted / measured - 1:+.0%}; target 20%", abs(predicted / measured - 1) <= 0.2))
    return results


async def recompute(_):
    quick = []
    for model in MODELS:
        started = time.perf_counter()
        answers.answer(Scenario(model))
        quick.append(f"{model} {(time.perf_counter() - started) * 1000:.0f} ms")
    with Terminal(*FLEETCTL, size=(160, 50)) as terminal:
        terminal.expect("overview")
        terminal.type("7m")
        terminal.expect("Postgres")
        terminal.type("\r")
        terminal.expect("residents =")
        terminal.type("2500")
        terminal.drain(0.5)
        times = key_times(terminal, "000\x7f\x7f\x7f" * 15, ",")  # which only a worked-out figure has
    words = (
        f"a key to its new figures on screen: p95 {p95(times):.0f} ms (the sums alone: {', '.join(quick)}); target 50"
    )
    return [(words, p95(times) <= 50)]


async def drills(_):
    results = []
    for name in scenario.shipped():
        done = await timed("drill", name, "--circuits", 200, "--json", env={})
        report = json.loads(done.out)
        words = (
            f"{name}: {report['completed']} of 200, {report['lost_writes']} lost, in {done.seconds:.1f} s; target 20 s"
        )
        results.append((words, done.seconds < 20 and not report["lost_writes"]))
        if name == "pool-ceiling":
            low, high = report["runs"]
            slower, faster = (high[key] / low[key] for key in ("mean_latency_s", "throughput_per_s"))
            error = max(abs(value) for run in report["runs"] for value in run["prediction_error"].values())
            words = f"  10x admission: {slower:.1f}x latency, {faster:.2f}x throughput, {report['bottleneck']} named"
            met = slower > 5 and faster < 1.15 and report["bottleneck"] == "pool" and error <= 0.25
            results.append((f"{words}; predicted within {error:.0%}; target 25%", met))
    return results


async def large_drill(folder):
    path = folder / "large.toml"
    path.write_text('circuits = 5000\nadmitted = 50\ntime_scale = 0.02\n[provider]\nrate_limited = "15%"\n')
    done = await timed("drill", path, "--json", env={})
    report, small = json.loads(done.out), await timed("drill", path, "--circuits", 50, env={})
    words = (
        f"{report['completed']:,} of 5,000 circuits at 15% 429s in {done.seconds:.0f} s, {report['lost_writes']} lost"
    )
    met = report["completed"] == 5000 and not report["lost_writes"] and done.peak < 520e6
    return [
        (
            f"{words}, {done.peak / 1e6:.0f} MB with its fleet ({small.peak / 1e6:.0f} MB at 50 circuits); target 520",
            met,
        )
    ]


ALL = {"calibration": prediction, "recompute": recompute, "drills": drills, "large-drill": large_drill}
