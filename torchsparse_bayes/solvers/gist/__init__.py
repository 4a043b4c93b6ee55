"""Group iterative spectrum thresholding."""
