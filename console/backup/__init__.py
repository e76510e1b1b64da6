"""Backups of a fleet, and snapshots of single graphs.

`create` exports every graph into a backup folder, where equal content is stored once, and then writes a manifest.
A backup exists only once its manifest does. `history` reads such a folder as a list of versions of each graph.

There is one restore, for a file, a graph, a shard or a whole site. `restore` runs it:

1. `selection` chooses the graphs in question, and a version and a shard for each. `lost_shard` knows what a loss took.
2. `restore_progress` recalls what earlier runs of the same restore have finished.
3. `restorer` looks at each graph, asks `rules.restore` what to do, and does it.
4. `account` says what became of every graph.
"""
