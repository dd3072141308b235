"""Bayesian calibration: from measurements of the outputs to the inputs."""
