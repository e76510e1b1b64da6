"""Bringing graphs that are on the wrong shard to the shard where clients look for them.

`find_strays` lists each such copy, with any common ancestor that a journal has. `merge_strays` merges it into the
owner's copy, puts that on disk, and then deletes the stray, each on a verdict from the judge.
"""
