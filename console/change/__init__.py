"""The only code that writes to a shard.

A command opens a `Session` of `Shard`s and enters `operation`, which takes the fleet's lock and writes the audit trail.
To change a tenant's graph it needs a `Permit`: a verdict from `rules`, which is journalled before it is carried out.

- `overwrite` replaces a copy that no client uses.
- `merge_writer` edits a graph that clients may be using.
- `delete` deletes a copy, once its content is in the archive.

`witness` and `replicated_journal` keep a plan on the shards, and so show when one of them has lost data.
`memory_guard` finds the shards that are unfit to be changed, and keeps our work from making one so.
`drivers` knows each engine generation.
"""
