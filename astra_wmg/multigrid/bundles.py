"""The sparse format of the tall matrices W P.

Neighbouring rays cross nearly the same coarse pixels. A bundle is LANES such rays with the
union of their columns, stored dense, so that every product runs on whole vectors.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..runtime.jit import kernel
from ..runtime.simd import lane, load, store, total, zeros
from ..runtime.vectors import Array

LANES = 16
# Columns that the products of matrices handle at once.
GROUP = 32


class Bundles(NamedTuple):
    """Some rows of a matrix.

    Bundle b has the rows `rays[b]` (-1 in a spare lane), and owns the entries
    `pointers[b]:pointers[b + 1]` of `columns` and of `values`, which are LANES wide.
    """

    rays: Array
    pointers: Array
    columns: Array
    values: Array


@kernel
def multiply(bundles: Bundles, vector: Array, out: Array) -> None:
    """Write these rows of the product with one vector."""
    rays, pointers, columns, values = bundles
    like = zeros(values, LANES)
    for bundle in range(len(rays)):
        sums = like
        for entry in range(pointers[bundle], pointers[bundle + 1]):
            sums += load(values, entry * LANES, like) * vector[columns[entry]]
        for index in range(LANES):
            if rays[bundle, index] >= 0:
                out[rays[bundle, index]] = lane(sums, index)


@kernel
def multiply_transpose(bundles: Bundles, data: Array, size: int) -> Array:
    """Return these rows' share of the transposed product with one vector."""
    rays, pointers, columns, values = bundles
    like = zeros(values, LANES)
    gathered, out = np.zeros(LANES, values.dtype), np.zeros(size)
    for bundle in range(len(rays)):
        for index in range(LANES):
            gathered[index] = data[max(rays[bundle, index], 0)]
        vector = load(gathered, 0, like)
        for entry in range(pointers[bundle], pointers[bundle + 1]):
            out[columns[entry]] += total(load(values, entry * LANES, like) * vector)
    return out


@kernel
def multiply_group(bundles: Bundles, band: Array, data: Array, transpose: bool) -> None:
    """Write these rows of `data` from `band`, or with `transpose` add to `band` from `data`.

    The number of columns of both is a multiple of GROUP.
    """
    rays, pointers, columns, values = bundles
    like, batch = zeros(values, GROUP), band.shape[1]
    for bundle in range(len(rays)):
        for offset in range(0, batch, GROUP):
            for index in range(LANES):
                if rays[bundle, index] < 0:
                    continue
                place = rays[bundle, index] * batch + offset
                vector = load(data, place, like) if transpose else like
                for entry in range(pointers[bundle], pointers[bundle + 1]):
                    row = columns[entry] * batch + offset
                    if transpose:
                        store(band, row, load(band, row, like) + vector * values[entry, index])
                    else:
                        vector += load(band, row, like) * values[entry, index]
                if not transpose:
                    store(data, place, vector)


@kernel
def add_half_gram(bundles: Bundles, weights: Array, half: Array, owner: int, owners: int) -> None:
    """Add to H, where `H + H^T` is `V^T diag(weights) V`, in the rows that `owner` owns."""
    rays, pointers, columns, values = bundles
    like = zeros(values, GROUP)
    stride = GROUP
    for bundle in range(len(rays)):
        stride = max(stride, pointers[bundle + 1] - pointers[bundle] + GROUP)
    transposed, products = np.zeros((LANES, stride), values.dtype), np.zeros(stride, values.dtype)
    for bundle in range(len(rays)):
        first, count = pointers[bundle], pointers[bundle + 1] - pointers[bundle]
        own, block = columns[first : first + count], values[first : first + count]
        for index in range(LANES):
            weight = weights[max(rays[bundle, index], 0)]
            for entry in range(count):
                transposed[index, entry] = block[entry, index] * weight
        for entry in range(count):
            if own[entry] % owners != owner:
                continue
            for other in range(entry, count, GROUP):
                sums = like
                for index in range(LANES):
                    sums += load(transposed, index * stride + other, like) * block[entry, index]
                store(products, other, sums)
            row = half[own[entry]]
            row[own[entry]] += 0.5 * products[entry]
            for other in range(np.uint64(entry + 1), np.uint64(count)):
                row[np.uint64(own[other])] += products[other]


@kernel
def add_transpose(half: Array, out: Array, first: int, stop: int) -> None:
    """Write the upper triangle of `H + H^T`, for some strips of LANES rows."""
    size = len(half)
    for top in range(first * LANES, min(stop * LANES, size), LANES):
        for left in range(top, size, 4 * LANES):
            for row in range(top, min(top + LANES, size)):
                for column in range(left, min(left + 4 * LANES, size)):
                    out[row, column] = half[row, column] + half[column, row]


@kernel
def _compress(
    rows: tuple[Array, Array, Array], transfer: tuple[Array, Array, Array], size: int
) -> tuple[Array, Array, Array]:
    row_pointers, pixels, weights = rows
    pixel_pointers, coefficients, shares = transfer
    count = row_pointers.size - 1
    pointers = np.zeros((count + LANES - 1) // LANES + 1, np.int64)
    dense, last_seen = np.zeros((size, LANES), shares.dtype), np.full(size, -1)
    columns, values = np.empty(size, np.int32), np.empty((size, LANES), shares.dtype)
    used = 0
    for bundle in range(pointers.size - 1):
        if used + size > len(columns):
            columns, values = np.concatenate((columns, columns)), np.concatenate((values, values))
        for index in range(min(LANES, count - bundle * LANES)):
            ray = bundle * LANES + index
            for entry in range(row_pointers[ray], row_pointers[ray + 1]):
                pixel = pixels[entry]
                for share in range(pixel_pointers[pixel], pixel_pointers[pixel + 1]):
                    column = coefficients[share]
                    if last_seen[column] != bundle:
                        last_seen[column], columns[used] = bundle, column
                        used += 1
                    dense[column, index] += weights[entry] * shares[share]
        for entry in range(pointers[bundle], used):
            for index in range(LANES):
                values[entry, index] = dense[columns[entry], index]
                dense[columns[entry], index] = 0
        pointers[bundle + 1] = used
    return pointers, columns[:used].copy(), values[:used].copy()


def from_rows(rows: csr_array, first_ray: int, transfer: csr_array) -> Bundles:
    """Return the product of some consecutive rows of W with a transfer matrix."""

    def parts(matrix: csr_array) -> tuple[Array, Array, Array]:
        indices = matrix.indices.astype(np.int32, copy=False)
        return matrix.indptr.astype(np.int64), indices, matrix.data.astype(transfer.dtype, copy=False)

    pointers, columns, values = _compress(parts(rows), parts(transfer), transfer.shape[1])
    rays = np.full((pointers.size - 1, LANES), -1, np.int64)
    rays.ravel()[: rows.shape[0]] = first_ray + np.arange(rows.shape[0])
    return Bundles(rays, pointers, columns, values)
