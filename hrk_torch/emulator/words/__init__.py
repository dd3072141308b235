"""What an `Emulator` tells its user: the summary, and the warnings."""
