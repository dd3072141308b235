"""The noise of a run: none, constant, varying or known."""
