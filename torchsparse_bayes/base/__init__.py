"""What every other folder builds on: parts, checks, tensor helpers, linear algebra and compiled array loops."""
