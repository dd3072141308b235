"""Spaces: the kinds of input, the rules between them, and how they vary."""
