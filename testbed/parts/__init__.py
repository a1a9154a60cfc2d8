"""A bench's three parts. The bench file chooses one kind of each, and a new kind is a new class.

The source gives the light, the fader fades it, and the sensor reads it.
"""
