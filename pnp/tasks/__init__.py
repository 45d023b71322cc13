"""The five tasks: each measures its data, chooses the settings, and returns an image in the data's own units."""
