"""The command line. Each command reads its options, asks for confirmation, calls one job and prints the result.

`root` lists the commands and imports each only when it is used. All printing goes through `output`.
"""
