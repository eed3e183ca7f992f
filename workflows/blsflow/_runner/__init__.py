"""Runners: the processes, one for each busy thread of a Dask worker, in which all work is done.

The worker itself only relays bytes, and imports nothing of ours but this folder. So its threads
share no imports, warning filters, stderr, BLAS limits or current folder, and the user's code cannot
crash it.
"""
