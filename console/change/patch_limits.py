"""What a patch of a graph's rows cannot do, so that the graph must be written whole."""

from probes.errors import FleetError

LARGEST_PATCH = 5000  # rows


class EmbeddingStays(FleetError):
    """The graph has been patched in part, and only making it anew will remove that embedding."""
