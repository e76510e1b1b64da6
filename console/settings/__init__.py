"""What fleetctl is told about a fleet.

`resolve` combines flags, the environment and a context from the `config` file into one `Settings`, and remembers where
each value came from. `Access` is built from that, and hands out the clients that reach the fleet.
"""
