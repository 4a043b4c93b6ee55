"""CPU kernels. ``<family>.py`` hands a problem over to ``<family>_kernel.py``, which it imports on first use."""
