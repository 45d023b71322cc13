"""`make gpu-check`: every task, solver and kernel on a GPU beside the CPU, and then their times."""
