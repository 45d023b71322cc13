"""The published SALSA, C-SALSA and FISTA comparisons, run again beside our own solvers."""
