"""Linear algebra for kernels, on matrices too small or too sparse to gain from BLAS."""

import math

from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import dot
from incomeabc.numerics.jit import inner, reduction


@reduction
def combine_rows(weights: Floats, rows: Floats, total: Floats) -> None:
    """Store `weights @ rows` in `total`, skipping zero weights."""
    for j in range(total.size):
        total[j] = 0.0
    for i in range(weights.size):
        weight, row = weights[i], rows[i]
        if weight != 0.0:
            for j in range(total.size):
                total[j] += weight * row[j]


@inner
def factorize_cholesky(matrix: Floats, size: int) -> None:
    """Overwrite the lower triangle with its factor L, or NaN if it is not positive definite."""
    for row in range(size):
        for column in range(row + 1):
            residual = matrix[row, column] - dot(matrix[row, :column], matrix[column, :column])
            matrix[row, column] = (
                residual / matrix[column, column] if column < row else math.sqrt(residual)
            )


@inner
def solve_lower(factor: Floats, vector: Floats, size: int) -> None:
    """Overwrite `vector` with L⁻¹·vector."""
    for row in range(size):
        vector[row] = (vector[row] - dot(factor[row, :row], vector[:row])) / factor[row, row]


@inner
def solve_upper(factor: Floats, vector: Floats, size: int) -> None:
    """Overwrite `vector` with L'⁻¹·vector."""
    for row in range(size - 1, -1, -1):
        vector[row] /= factor[row, row]
        for column in range(row):
            vector[column] -= factor[row, column] * vector[row]


@inner
def solve_cholesky(matrix: Floats, values: Floats, whitened: Floats) -> float:
    """Store the Cholesky factor L in `matrix`, and L⁻¹·values in `whitened`. Return log det."""
    factorize_cholesky(matrix, values.size)
    log_det = 0.0
    for i in range(values.size):
        whitened[i] = values[i]
        log_det += 2.0 * math.log(matrix[i, i])
    solve_lower(matrix, whitened, values.size)
    return log_det
