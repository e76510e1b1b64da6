"""Backups of a fleet, and snapshots of single graphs.

`create` exports every graph into a backup folder, where equal content is stored once, and then writes a manifest.
A backup exists only once its manifest does. `selection` chooses what to bring back, and `recovery` brings it back.
"""
