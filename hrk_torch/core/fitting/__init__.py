"""The likelihood, the search for its optimum, and `fit`. Start at `specification`."""
