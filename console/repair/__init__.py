"""Finding graphs that are astray, and merging two copies of one."""
