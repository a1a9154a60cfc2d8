"""Function generators, which drive an intensity modulator and never the laser's current."""
