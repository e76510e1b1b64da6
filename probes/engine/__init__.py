"""The epistemic-graph wire protocol: framing, authentication, client and snapshot formats."""
