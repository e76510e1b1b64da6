"""The terminal console, and the only package that imports Textual.

`app` owns the monitor, and hands each new `FleetState` to the view that is showing. A view may ask of the app only what
`host` offers. Outside text reaches the screen only through `lines`, which parses no markup.
"""
