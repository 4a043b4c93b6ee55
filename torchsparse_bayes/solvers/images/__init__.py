"""Solvers for whole images, which only apply A."""
