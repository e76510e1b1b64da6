"""Capacity planning, as pure functions.

Each of the `models` turns named inputs into needs. `hottest` and `odds` allow for the unevenness of hashing, `advice`
picks a number of shards, and `answer` gathers it all for `layout` and `export` to show.
"""
