"""Moving graphs through a relay, while their writers keep writing."""
