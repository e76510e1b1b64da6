"""What every change to a shard needs: the lock, the witness, the journal, the archive and content."""
