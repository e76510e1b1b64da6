"""One module a view, which names its class VIEW. A module named `_panels` draws for one."""
