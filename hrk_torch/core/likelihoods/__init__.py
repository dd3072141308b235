"""Runs that are not Gaussian about the latent process. Each site gets a Gaussian pseudo-observation in their place."""
