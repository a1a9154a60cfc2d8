"""Outage over paths of the fade, where no single threshold gives it."""
