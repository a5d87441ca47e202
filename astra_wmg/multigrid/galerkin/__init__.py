"""Coarse operators: the projectors W P of wavelet bands, and the leaves made from them."""
