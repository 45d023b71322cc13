"""A shake during which the camera also rolled, as one path that explains the kernels of all parts of the frame."""
