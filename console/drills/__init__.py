"""Everything that runs on a fleet of our own: drills, the demo and calibration.

`local` starts bundled shards on loopback. `runner` plays a `scenario` against them with simulated workers and a
simulated model provider, and `report` compares the result with what the sizing model predicted.
"""
