"""Everything that talks to the platform. Knows nothing of the console."""
