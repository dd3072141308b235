"""How an `Emulator` makes its choices. Start at `selection`."""
