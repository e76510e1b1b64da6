"""Moving graphs through a relay, while their writers keep writing.

`migration` has the judge make a first copy of each graph. The relay notes the keys that clients write from then on, and
`replicator` reads those rows from the source and patches the copy. When little is left, `group` has the relay hold the
graph's writes, patches the rest, and changes the route. An abort does the same with each move turned around.
"""
