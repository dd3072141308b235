"""Tensor mathematics, free of GPyTorch and BoTorch. Nothing here is public."""
