"""Earlier import paths."""

from .estimators import SeriesEstimator as SeriesEstimator
