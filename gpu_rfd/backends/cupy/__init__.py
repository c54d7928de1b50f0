"""The shared kernel source, compiled by NVRTC and launched through CuPy.

`backend` is the way in. CuPy is imported only when a device is opened, since that takes a second or two.
"""
