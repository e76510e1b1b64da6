"""fleetctl: watch, move and size a sharded epistemic-graph fleet.

`cli` and `tui` take a request to the package for that job, such as `rebalance` or `watch`. A job that changes a graph
looks at its copies, asks `rules` for a verdict, and has `change` carry it out. docs/dev/development.md has more.
"""
