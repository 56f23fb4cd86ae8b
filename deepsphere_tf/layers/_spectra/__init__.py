"""Harmonic transforms and band powers."""
