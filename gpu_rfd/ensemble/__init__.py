"""Runs, in any number and in any place.

A plan enters. Its runs are cut into batches for the back ends of this process or of a cluster, with progress
and checkpoints on the way. A `Summary` leaves: moments that merge, whose size does not grow with the runs.
"""
