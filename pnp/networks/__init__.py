"""Denoising architectures, and their recognition from a checkpoint."""
