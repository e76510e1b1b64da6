"""Text, numbers, files and the codec. Nothing here knows of fleets."""
