"""Backups of a fleet, and snapshots of single graphs.

`create` exports every graph into a backup folder, where equal content is stored once, and then writes a manifest.
A backup exists only once its manifest does. `history` reads such a folder as a list of versions of each graph.

There is one restore, for a file, some graphs, a shard or a whole fleet. `restore` runs it:

1. `restore_plan` chooses the graphs and their shards, and `versions` the versions. `restore_hints` adds remarks.
2. `restore_progress` recalls what earlier runs of the same restore have finished.
3. `restorer` looks at each graph, asks `rules.restore` what to do, and does it. `restore_writers` pauses clients.
4. `restore_record` ends the loss in the fleet's record, and `restore_report` says what became of every graph.
"""
