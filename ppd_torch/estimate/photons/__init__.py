"""Whether an image counts photons, and its gain, its background and its stray pixels."""
