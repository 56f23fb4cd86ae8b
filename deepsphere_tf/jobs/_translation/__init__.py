"""The parts of `translate` beside its target: pixels, linear methods, the model and scores."""
