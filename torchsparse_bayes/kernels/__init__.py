"""Compiled CPU loops on NumPy arrays. Private. A solver imports its kernel on first use, which loads Numba."""
