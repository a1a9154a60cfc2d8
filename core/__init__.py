"""The mathematics: channel, outage, allocation, sampling and estimates."""

import lazy_loader

# The public names are in __init__.pyi. Each loads on first use, so commands start quickly.
# For the same reason SciPy's slow subpackages are used as `scipy.optimize.brentq`, and so on.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
