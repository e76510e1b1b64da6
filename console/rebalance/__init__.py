"""Moving graphs between shards without losing any.

`planner` makes a `Plan`, and `steps` runs one step of it: copy, cutover, cleanup or abort. Every step works alike:

1. `mover` locks the fleet, learns from the witnesses whether a shard was damaged, and checks that the step may run.
2. `observe` reads both copies of each graph, and `rules.judge` gives a verdict.
3. `execute` carries the verdicts out. It adds first, puts that on disk and verifies it, and only then deletes.

A step works from what the shards hold now, so it can be run again at any time. `relay` and `live` move with no pause.
"""
