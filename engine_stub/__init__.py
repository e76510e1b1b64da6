"""A local fleet for demos, drills and fault injection.

`server` speaks the classic protocol over a `store`, whose `disk` keeps just what the real engine's would keep. `fleet`
runs several with a `gateway` in one process. `process` starts one engine, bundled or real, as a process of its own.
"""
