"""Triton kernels for GPUs. Each has a torch twin beside its caller, which `trust` checks it against.

Triton does not exist for every platform, so only `trust` may be imported at the top of another module.
"""
