"""Generators, each of which may drive a modulator, an attenuator or a current source."""
