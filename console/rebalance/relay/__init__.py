"""The relay: a proxy at one shard's name, which sends each graph to where it is now, and can hold its writes."""
