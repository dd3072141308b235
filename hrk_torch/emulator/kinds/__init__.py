"""Outputs that are not smooth numbers with Gaussian noise. Each kind is one file, and `registry` names it."""
