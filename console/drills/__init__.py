"""Everything that runs on a fleet of our own: drills, the demo and calibration."""
