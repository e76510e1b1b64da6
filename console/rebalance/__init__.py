"""Moving graphs between shards without losing any."""
