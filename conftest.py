"""What must be settled before any module is collected, the package's own examples included."""

import os
from importlib.util import find_spec

import torch

if find_spec("triton") is None:
    collect_ignore_glob = ["pnp/gpu/*"]
elif not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # Triton reads it on import, and then runs kernels in NumPy
