"""Runs, in any number and in any place.

A plan enters. Its runs are cut into batches for the back ends of this process or of a cluster, with progress
and checkpoints on the way. Their summaries are merged in the order of the runs, and leave as one.
"""
