"""MAP estimation under mixture priors with structured states."""
