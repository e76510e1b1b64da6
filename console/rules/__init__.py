"""The decisions that can lose data, as pure functions: facts go in and a verdict comes out.

- `judge` is given a `Situation`, which describes both copies of a graph, and says what may be done to which copy.
- `restore` does the same for a saved graph and the one on the shard.
- `loss` says whether a shard has lost data.
- `room` says whether a shard can take more.

`consent` holds what the operator has allowed. Nothing here reads a shard or a file, so tests can try every input.
"""
