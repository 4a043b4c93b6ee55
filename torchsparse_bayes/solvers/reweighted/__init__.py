"""Spectral estimators that re-weight a variance per coefficient."""
