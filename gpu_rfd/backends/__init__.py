"""The engines, of which `choice.py` picks one. Each is imported only when it is used.

A group of variants and a range of runs enter. The recorded counts of those runs leave, a bounded while at a
time, and are the same on every back end.
"""
