"""What fleetctl is told about a fleet: config, secrets, calibrations, and the access built from them."""
