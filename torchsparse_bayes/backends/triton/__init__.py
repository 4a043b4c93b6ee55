"""Kernels for CUDA and ROCm, each beside the file that hands a problem over to it. Only ``*_kernel`` loads Triton."""
