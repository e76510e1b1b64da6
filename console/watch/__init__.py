"""Watching a fleet. Nothing here writes to a shard or loads a graph.

`monitor` polls each source on a schedule of its own, and keeps the answers in `observations`. They become one immutable
`FleetState`, to which `findings` adds what is wrong and what to do. Both faces draw only from that state.
"""
