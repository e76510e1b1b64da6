"""One module a view. Each names its class VIEW."""
