"""One module for each contender, so that a process imports no other's library.

Each has `prepare(work, **options)`, which gives a function from a seed to each run's best value.
"""
