"""A local fleet for demos, drills and fault injection."""
