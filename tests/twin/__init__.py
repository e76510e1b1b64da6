"""The twin test: does fleetctl leave every graph as it would have been without fleetctl?

    seeded clients ──> real engines + an operator running fleetctl ──┐
          │                                                          ├──> checkpoint, restart, read everything, compare
          └──────────> real engines that fleetctl never touches ─────┘

`clients` and `check` use the platform's official client, and import nothing from fleetctl. The operator knows only
its command line. To replay a story and see its steps, run `python -m tests.twin VERSION SEED`.
"""
