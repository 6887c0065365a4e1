"""Linear algebra on triangles, which numpy lacks. Blocks leave most of the work to products."""

import numpy as np

from banditfleet.common.model.statistics import Floats

# The rows that are taken at a time, in a solve and in a product.
_SOLVE_BLOCK = 32
_PRODUCT_BLOCK = 64


def solve_upper(upper: Floats, right: Floats) -> Floats:
    """upper⁻¹·right. An upper triangle gives LU nothing to pivot on, so units do not matter."""
    if len(upper) <= _SOLVE_BLOCK:
        return np.linalg.solve(upper, right).astype(np.float64, copy=False)
    result = np.empty(right.shape)
    for end in range(len(upper), 0, -_SOLVE_BLOCK):
        rows = slice(max(end - _SOLVE_BLOCK, 0), end)
        rest = right[rows] - upper[rows, end:] @ result[end:]
        result[rows] = np.linalg.solve(upper[rows, rows], rest)
    return result


def solve_lower(lower: Floats, right: Floats) -> Floats:
    """lower⁻¹·right."""
    result = np.empty(right.shape)
    for start in range(0, len(lower), _SOLVE_BLOCK):
        rows = slice(start, start + _SOLVE_BLOCK)
        rest = right[rows] - lower[rows, :start] @ result[:start] if start else right[rows]
        result[rows] = np.linalg.solve(lower[rows, rows][::-1, ::-1], rest[::-1])[::-1]
    return result


def divide_lower(left: Floats, right: Floats) -> Floats:
    """left⁻¹·right, for two lower triangles."""
    if len(left) <= _SOLVE_BLOCK:
        return solve_lower(left, right)
    result = np.zeros(right.shape)
    for start in range(0, len(left), _SOLVE_BLOCK):
        end = start + _SOLVE_BLOCK
        rest = right[start:end, :end].copy()
        rest[:, :start] -= left[start:end, :start] @ result[:start, :start]
        inverse = np.linalg.inv(left[start:end, start:end].T).T
        result[start:end, :end] = inverse @ rest
    return result


def multiply_lower(left: Floats, right: Floats) -> Floats:
    """left·right, for two lower triangles."""
    if len(left) <= _PRODUCT_BLOCK:
        return left @ right
    result = np.zeros(right.shape)
    for start in range(0, len(left), _PRODUCT_BLOCK):
        rows = slice(start, end := start + _PRODUCT_BLOCK)
        for first in range(0, end, _PRODUCT_BLOCK):
            columns = slice(first, first + _PRODUCT_BLOCK)
            result[rows, columns] = left[rows, first:end] @ right[first:end, columns]
    return result
