"""The parts of the job `forecast`: its pairs, its linear start, its scores and its predictions."""
