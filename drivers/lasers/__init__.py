"""Laser diode controllers. Only the registry imports them."""
