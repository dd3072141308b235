"""One web page that evaluates an emulator itself, with no network and no installation."""
