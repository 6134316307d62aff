"""The benchmarks. `python -m experiments` lists the commands."""
