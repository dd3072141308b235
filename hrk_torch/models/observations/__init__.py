"""How runs come from the latent process: one observation model for each kind of output. Start at `base`."""
