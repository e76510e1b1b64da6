"""Everything that talks to the platform: its engines, its gateway and Prometheus. It knows nothing of the console.

Every call has a deadline and a limit on the size of its reply. Every failure is a `FleetError` from `errors`.
"""
