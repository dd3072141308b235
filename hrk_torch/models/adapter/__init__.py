"""The GPyTorch side of a model: its state, its modules and its likelihood, and fits that go through them."""
