"""Choosing the next run: the first design, the models, and the searches. Start at `policy`."""
