"""A model's runs: the data set, its curves and gradients, and placeholders for failed runs."""
