"""Settings, polling, the immutable fleet state and what follows from it."""
