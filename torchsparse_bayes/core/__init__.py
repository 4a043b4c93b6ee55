"""What every solver shares: the loop, its result, unrolling, gradients and saving. Private; use the top level."""
