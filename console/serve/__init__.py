"""`serve` runs unattended. It has the same monitor and the same backup as the commands, and has no rules of its own.

`service` runs them, and `series` turns what they found into metrics. `alerts` and `deployment` print the files that go
with it.
"""
