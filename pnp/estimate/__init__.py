"""What the tasks measure in the data: noise level, model error, rotation axis, coil maps."""
