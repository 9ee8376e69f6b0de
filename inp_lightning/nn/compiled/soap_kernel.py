"""A step of `soap.py` for a stack of small matrices, whose many products cost torch far more to call than to do.

But for the gradients and the directions, every matrix is padded with zeros to a multiple of `LANES` each way.
"""

import numpy as np

from inp_lightning.nn.compiled.lanes import (
    BLOCK,
    LANES,
    compiled,
    load,
    load_number,
    maximum,
    minimum,
    sqrt,
    store,
    zero,
)

MOMENTUM = 0.9
LONGEST_STEP = 3.0  # along any one eigenvector, in units of the learning rate


@compiled
def _multiply(
    target: np.ndarray, left: np.ndarray, is_transposed: bool, right: np.ndarray, rows: int, inner: int
) -> None:
    """target = left @ right, or left.T @ right, as far as `rows` and `inner` go."""
    down, along = (1, left.shape[1]) if is_transposed else (left.shape[1], 1)
    blocks = right.shape[1] // LANES
    for j in range(0, rows, BLOCK):
        for block in range(blocks):
            a = b = c = d = zero()
            for i in range(inner):
                x, at = load(right, i * blocks + block), j * down + i * along
                a, b = a + x * load_number(left, at), b + x * load_number(left, at + down)
                c, d = c + x * load_number(left, at + 2 * down), d + x * load_number(left, at + 3 * down)
            for offset, total in enumerate((a, b, c, d)):
                store(target, (j + offset) * blocks + block, total)


@compiled
def _move(average: np.ndarray, towards: np.ndarray, rows: int, rate: float) -> None:
    for k in range(rows * average.shape[1] // LANES):
        store(average, k, load(average, k) + rate * (load(towards, k) - load(average, k)))


@compiled
def step(
    gradients: np.ndarray,
    directions: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
    row_covariances: np.ndarray,
    column_covariances: np.ndarray,
    lefts: np.ndarray,
    rights: np.ndarray,
    rights_transposed: np.ndarray,
    work: np.ndarray,
    transposed: np.ndarray,
    by_rows: np.ndarray,
    by_columns: np.ndarray,
    rate: float,
    debias: float,
) -> None:
    """Move the averages at `rate`, and fill `directions`. With a `debias` of 0, only the covariances move."""
    count, rows, columns = gradients.shape
    gradient, half, turned, scaled = work[0], work[1], work[2], work[3]
    yes, no = count > 0, count < 0  # for each literal, Numba would compile `_multiply` again
    for matrix in range(count):
        for j in range(rows):
            for i in range(columns):
                gradient[j, i] = transposed[i, j] = gradients[matrix, j, i]
        _multiply(by_rows, gradient, no, transposed, rows, columns)
        _move(row_covariances[matrix], by_rows, rows, rate)
        _multiply(by_columns, gradient, yes, gradient, columns, rows)
        _move(column_covariances[matrix], by_columns, columns, rate)
        if not debias:
            continue
        left, right, mean, square = lefts[matrix], rights[matrix], means[matrix], squares[matrix]
        _move(mean, gradient, rows, 1 - MOMENTUM)
        for source, target in ((gradient, turned), (mean, scaled)):
            _multiply(half, left, yes, source, rows, rows)
            _multiply(target, half, no, right, rows, columns)
        for k in range(rows * square.shape[1] // LANES):
            size = load(square, k) + rate * (load(turned, k) * load(turned, k) - load(square, k))
            store(square, k, size)
            ratio = load(scaled, k) / (sqrt(size) + 1e-10) * debias
            store(scaled, k, minimum(maximum(ratio, -LONGEST_STEP), LONGEST_STEP))
        _multiply(half, left, no, scaled, rows, rows)
        _multiply(turned, half, no, rights_transposed[matrix], rows, columns)
        for j in range(rows):
            for i in range(columns):
                directions[matrix, j, i] = turned[j, i]
