"""From a description of the data to an image, with the noise, weight and schedule chosen on the way."""
