"""The bench as a link emulator, for a modem under test."""
