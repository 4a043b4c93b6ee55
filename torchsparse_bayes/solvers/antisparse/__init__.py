"""Anti-sparse coding: signals with a low peak (Elvira, Chainais and Dobigeon, 2015)."""
