"""Drawing charts on the screen."""
