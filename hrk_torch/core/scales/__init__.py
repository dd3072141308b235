"""The signal's scale: constant, rational or volatile."""
