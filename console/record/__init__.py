"""Reading the fleet's record, for watching and changing alike. `change/record_keeper.py` writes it.

`reader` reads what each shard shows, and `rules.fleet_view` makes one view of that. `lists` tells a command which
shards to use. `store.fleet_record` has the record itself, and how its copies merge.
"""
