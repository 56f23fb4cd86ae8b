"""What counts as a missing value."""

UNSEEN_BELOW = -1e30  # healpy marks unobserved pixels with -1.6375e30.
