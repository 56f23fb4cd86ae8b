"""What the jobs on dated series share: their cycles, and linear models of the anomalies."""
