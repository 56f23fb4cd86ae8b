"""Inferring numbers from skies: band powers, posteriors, and their checks."""
