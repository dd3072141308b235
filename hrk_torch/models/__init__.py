"""BoTorch models. Import them from `hrk_torch`."""
