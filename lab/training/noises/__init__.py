"""Simulated noise. Each kind turns a clean (C, H, W) crop on [0, 1] into a noisy one and its target.

The ranges of their parameters are meant to be wider than any real device's, not to match one.
"""
