"""The correlations of Z, the maps of their inputs, and the parameters of both."""
