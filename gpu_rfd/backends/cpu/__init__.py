"""The shared kernel source, compiled for the host's vector instructions and run on all cores.

`backend.py` is the way in. `compiler.py` builds a library, and `libraries.py` keeps it for the next time.
"""
