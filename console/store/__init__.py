"""fleetctl's own files. docs/dev/files.md gives their formats.

Whatever grows line by line is a `log`: the `journal` of a plan, a relay's `routes` and the `audit` trail. A journal
holds one `Record` for each graph and one `Stage` for the plan, and the last line about each of them counts.
The `archive` has a snapshot of every copy that we overwrote or deleted. A backup folder is an archive with `manifests`.
"""
