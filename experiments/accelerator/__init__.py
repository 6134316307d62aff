"""What the solvers compile to on a GPU or a TPU, found without one."""
