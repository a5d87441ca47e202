"""The sparse format of the matrices W P.

Neighbouring rays cross nearly the same coarse pixels. A bundle is LANES such rays with the
union of their columns, stored dense, so that every product runs on whole vectors.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...runtime.jit import kernel
from ...runtime.simd import lane, load, store, total, zeros
from ...runtime.vectors import Array, aligned_zeros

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
    # Each lane has its own sums, since adding across lanes would cost most of the time.
    gathered, out = np.zeros(LANES, values.dtype), np.zeros((size, LANES), values.dtype)
    for bundle in range(len(rays)):
        for index in range(LANES):
            gathered[index] = data[max(rays[bundle, index], 0)]
        vector = load(gathered, 0, like)
        for entry in range(pointers[bundle], pointers[bundle + 1]):
            place = columns[entry] * LANES
            store(out, place, load(out, place, like) + load(values, entry * LANES, like) * vector)
    sums = np.empty(size)
    for column in range(size):
        sums[column] = total(load(out, column * LANES, like))
    return sums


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


Sparse = tuple[Array, Array, Array]


@kernel
def _pattern(edges: Array, sources: Array, transfer: Sparse, size: int, columns: Array) -> Array:
    """Count the coefficients that each bundle feeds, and list them if `columns` has room."""
    share_pointers, coefficients, _ = transfer
    pointers, last_seen = np.zeros(edges.size, np.int64), np.full(size, -1)
    used = 0
    for bundle in range(edges.size - 1):
        for entry in range(edges[bundle], edges[bundle + 1]):
            for share in range(share_pointers[sources[entry]], share_pointers[sources[entry] + 1]):
                if last_seen[coefficients[share]] != bundle:
                    last_seen[coefficients[share]] = bundle
                    if columns.size:
                        columns[used] = coefficients[share]
                    used += 1
        pointers[bundle + 1] = used
    return pointers


@kernel
def _fill_from_rows(product: Bundles, rows: Sparse, transfer: Sparse, size: int) -> None:
    _, pointers, columns, values = product
    row_pointers, pixels, weights = rows
    share_pointers, coefficients, shares = transfer
    slots = np.zeros(size, np.uint64)
    for ray in range(row_pointers.size - 1):
        bundle, index = divmod(ray, LANES)
        if index == 0:
            for entry in range(pointers[bundle], pointers[bundle + 1]):
                slots[columns[entry]] = entry
        for entry in range(row_pointers[ray], row_pointers[ray + 1]):
            for share in range(share_pointers[pixels[entry]], share_pointers[pixels[entry] + 1]):
                values[slots[coefficients[share]], index] += weights[entry] * shares[share]


@kernel
def _fill_from_bundles(product: Bundles, source: Bundles, transfer: Sparse, size: int) -> None:
    _, pointers, columns, values = product
    _, old_pointers, old_columns, old_values = source
    share_pointers, coefficients, shares = transfer
    like, slots = zeros(values, LANES), np.zeros(size, np.int64)
    for bundle in range(pointers.size - 1):
        for entry in range(pointers[bundle], pointers[bundle + 1]):
            slots[columns[entry]] = entry * LANES
        for entry in range(old_pointers[bundle], old_pointers[bundle + 1]):
            old, vector = old_columns[entry], load(old_values, entry * LANES, like)
            for share in range(share_pointers[old], share_pointers[old + 1]):
                slot = slots[coefficients[share]]
                store(values, slot, load(values, slot, like) + vector * shares[share])


def _parts(matrix: csr_array, dtype: Any) -> Sparse:
    """Return a matrix in fixed types, so that each kernel is compiled once."""
    pointers, indices = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
    return pointers, indices, matrix.data.astype(dtype, copy=False)


def _empty_product(
    rays: Array, edges: Array, sources: Array, transfer: Sparse, size: int
) -> Bundles:
    pattern = partial(_pattern, edges.astype(np.int64), sources.view(np.uint32), transfer, size)
    pointers = pattern(np.empty(0, np.int32))
    columns = np.empty(pointers[-1], np.int32)
    pattern(columns)
    return Bundles(rays, pointers, columns, aligned_zeros((columns.size, LANES), transfer[2].dtype))


def from_rows(rows: csr_array, first_ray: int, transfer: csr_array) -> Bundles:
    """Return the product of some consecutive rows of W with a transfer matrix."""
    count, size = rows.shape[0], transfer.shape[1]
    rays = np.full((-(-count // LANES), LANES), -1, np.int64)
    rays.ravel()[:count] = first_ray + np.arange(count)
    left, right = _parts(rows, transfer.dtype), _parts(transfer, transfer.dtype)
    edges = np.append(rows.indptr[:-1:LANES], rows.indptr[-1])
    product = _empty_product(rays, edges, left[1], right, size)
    _fill_from_rows(product, left, right, size)
    return product


def coarsen(source: Bundles, transfer: csr_array) -> Bundles:
    """Return the product of these rows with a transfer matrix."""
    right, size = _parts(transfer, transfer.dtype), transfer.shape[1]
    product = _empty_product(source.rays, source.pointers, source.columns, right, size)
    _fill_from_bundles(product, source, right, size)
    return product
