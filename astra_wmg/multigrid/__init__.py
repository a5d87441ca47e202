"""Wavelet transfers, coarse operators and the cycles built from them."""
