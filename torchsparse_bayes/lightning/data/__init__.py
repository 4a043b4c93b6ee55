"""Data modules. Each has an operator ``A`` and yields batches ``(y, x)``."""
