"""fleetctl: watch, move and size a sharded epistemic-graph fleet."""
