"""Reliability-based and robust design: the best nominal design that still works under scatter."""
