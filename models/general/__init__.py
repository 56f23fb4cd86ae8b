"""The general jobs, for a user's own files."""

from deepsphere_tf._general import Classify, Forecast, Regress, Segment

__all__ = ["Classify", "Forecast", "Regress", "Segment"]
