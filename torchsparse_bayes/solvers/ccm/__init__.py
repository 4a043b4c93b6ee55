"""Approximate MMSE estimation by cyclic coordinate minimisation."""
