"""The relay: a proxy at one shard's name, which sends each graph's calls to the shard that has it now.

`listener` accepts clients, `client` reads their `frames`, and `router` picks a shard from the stored routes. `fence`
notes what each write touches, and holds a graph's writes during its reroute. The relay copies nothing itself: the
`live` step does, from another process, and steers the relay through `control`. So no export or merge delays a client.
"""
