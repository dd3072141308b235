"""Tensor maths, with no GPyTorch or BoTorch. The folders are the terms of `y = trend + scale * Z + noise`."""
