"""The published learned solvers, as baselines for our nets."""
