"""Graphs as data, with no I/O.

`content` is a graph's rows with their digest. `diff` lists the rows in which two graphs differ, as `RowChange`s.
`merge` gives one copy the changes that another has made since their common ancestor, and reports each row that both
changed. `row_history` works out which missing rows a client removed, and which a damaged shard lost.
"""
