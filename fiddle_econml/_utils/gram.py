"""The weighted cross products Z'WZ of tables that stand side by side, over this worker's rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import sparse

from fiddle_econml._utils.devices import float64_device
from fiddle_econml._utils.matrix import Matrix, beside, sparse_matvec
from fiddle_econml._utils.shards import Array, row_blocks

_PANEL = 256  # columns of one product
_BLOCK_ROWS = 2048


def gram_matrix(parts: list[Any], weight: Array) -> Array:
    """Return Z'WZ, where Z holds the `parts` and W the (rows,) `weight`.

    A part that is nearly all zeros is never filled in. It is S - L R, for sparse values S and a thin L. So
    Z = A - L R, where A holds the dense parts and each S, and

        Z'WZ = A'WA - A'WL R - R'L'WA + R'L'WL R.
    """
    is_sparse = [isinstance(part, Matrix) and part.is_nearly_empty for part in parts]
    widths = [part.shape[1] for part in parts]
    in_sparse_part = np.repeat(is_sparse, widths)
    if not in_sparse_part.any():
        return _cross_products(parts, None, weight)

    dense_parts = [part for part, flag in zip(parts, is_sparse, strict=True) if not flag]
    sparse_parts = [part for part, flag in zip(parts, is_sparse, strict=True) if flag]
    values = beside([part.values for part in sparse_parts]).astype(np.float32, copy=False)
    lefts, rights = zip(*(part.subtracted() for part in sparse_parts), strict=True)
    left = Matrix(np.hstack(lefts, dtype=np.float32), parts[0].device)
    products = _cross_products([left, *dense_parts], values, weight)

    n_left = left.shape[1]
    of_left = np.arange(n_left)
    cancelling = np.append(of_left, np.arange(len(products) - values.shape[1], len(products)))
    products[np.ix_(cancelling, cancelling)] = _precise_products(left.values, values, weight)
    of_a = n_left + np.argsort(np.argsort(in_sparse_part, kind="stable"))  # in the order of Z's columns
    right = np.zeros((n_left, len(of_a)))
    right[:, in_sparse_part] = sparse.block_diag(rights).toarray()
    half_correction = (products[np.ix_(of_a, of_left)] - right.T @ products[:n_left, :n_left] / 2) @ right
    return products[np.ix_(of_a, of_a)] - half_correction - half_correction.T


def _cross_products(dense_parts: list[Any], values: Any, weight: Array) -> Array:
    """Return the Gram matrix of the dense parts, and then of the sparse `values` if there are any.

    Products of float32 blocks are summed in float64. Those of the sparse values with themselves are left at
    zero.
    """
    device = dense_parts[0].device
    n_dense = sum(part.shape[1] for part in dense_parts)
    n_sparse = 0 if values is None else values.shape[1]
    root = np.sqrt(weight, dtype=np.float32)
    root_on_device = torch.from_numpy(root).to(device)[:, None]
    among_dense = torch.zeros(n_dense, n_dense, dtype=torch.float64, device=float64_device(device))
    with_sparse = among_dense.new_zeros(n_sparse, n_dense)
    if values is not None:
        values = sparse.diags_array(root) @ values
    for rows in row_blocks(len(weight), n_dense, min_rows=max(_BLOCK_ROWS, n_sparse)):
        block = torch.cat([part.take(rows).tensor() for part in dense_parts], dim=1).mul_(
            root_on_device[rows]
        )
        for start in range(0, n_dense, _PANEL):  # the upper triangle is enough
            panel = slice(start, start + _PANEL)
            among_dense[panel, start:] += (block[:, panel].T @ block[:, start:]).to(among_dense.device)
        if values is not None and n_dense:
            with_sparse += sparse_matvec(values[rows].T.tocsr(), block).to(with_sparse.device)
    top = (among_dense.triu() + among_dense.triu(1).T).cpu().numpy()
    if values is None:
        return top
    bottom = with_sparse.cpu().numpy()
    return np.block([[top, bottom.T], [bottom, np.zeros((n_sparse, n_sparse))]])


def _precise_products(left: Array, values: Any, weight: Array) -> Array:
    """Return the Gram matrix of L and then S, wholly in float64.

    What L leaves of a column is a difference of these sums, and in float32 could have a negative sum of
    squares.
    """
    n_left = left.shape[1]
    among_left = np.zeros((n_left, n_left))
    between = np.zeros((values.shape[1], n_left))
    for rows in row_blocks(len(weight), n_left, min_rows=max(_BLOCK_ROWS, values.shape[1])):
        weighted = left[rows] * weight[rows, None].astype(float)
        among_left += left[rows].T.astype(float) @ weighted
        between += values[rows].T.astype(float) @ weighted
    values = values.astype(float)
    among_sparse = (values.T @ (sparse.diags_array(weight.astype(float)) @ values)).toarray()
    return np.block([[among_left, between.T], [between, among_sparse]])
