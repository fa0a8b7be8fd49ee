"""Samples Lopes's elastic model (5.2 and 5.3) by multigrid Monte Carlo.

Nodes are complex numbers, in units of a spring's length at rest. Odd rows lie half a spring further along.
A move displaces a tent of nodes, from one node to the whole lattice, and Metropolis and Hastings's rule accepts it by
the true energy. So long waves mix as fast as short ones, which moves of single nodes cannot do.
"""

from typing import Any

import numpy as np

from ...compiling import compiler

ROW_HEIGHT = 3**0.5 / 2
_compiled = compiler()


def at_rest(rows: int, columns: int) -> Any:
    """One row is the chain of one dimension."""
    row = np.arange(rows)[:, None]
    return np.arange(columns) + row % 2 / 2 + 1j * ROW_HEIGHT * row


def tent_sizes(rows: int, columns: int) -> list[int]:
    side = min(rows, columns) if rows > 1 else columns
    return [1 << level for level in range(max(1, round(np.log2(side - 1))))]


def cycle(nodes: Any, constant: float, steps: Any, random: np.random.Generator) -> Any:
    """Tries every tent once, in place, and gives the share accepted of each size.

    A step of 1 draws a tent's place afresh, as if the model were Gaussian. Smaller ones fold less often.
    """
    sizes = tent_sizes(*nodes.shape)
    return np.array([_sweep(nodes, constant, size, step, random) for size, step in zip(sizes, steps, strict=True)])


@_compiled
def _spring(span: complex, lever: float) -> tuple[float, complex, float]:
    if lever == 0:
        return 0.0, 0j, 0.0
    length = np.sqrt(span.real**2 + span.imag**2)
    return (length - 1) ** 2 / 2, span * (lever * (1 - 1 / length)), lever**2


@_compiled
def _folded(a: complex, b: complex, c: complex) -> bool:
    return ((b - a).conjugate() * (c - a)).imag <= 0


@_compiled
def _strain(nodes: Any, top: int, left: int, tent: Any, move: complex) -> tuple[float, complex, float]:
    """For a constant of 1: the energy under a moved tent, its gradient, and its curvature at rest."""
    energy, gradient, curvature = 0.0, 0j, 0.0
    if len(nodes) == 1:
        for j in range(tent.shape[1] - 1):
            lever = tent[0, j + 1] - tent[0, j]
            span = nodes[0, left + j + 1] - nodes[0, left + j] + lever * move
            if span.real <= 0:
                return np.inf, 0j, 1.0
            own = _spring(span, lever)
            energy, gradient, curvature = energy + own[0], gradient + own[1], curvature + own[2]
        return energy, gradient, curvature
    for i in range(len(tent) - 1):
        # From a to b along a row, and c and d in the next. The short diagonal is always from b to c.
        upper, lower = (i + 1, i) if (top + i) % 2 else (i, i + 1)
        for j in range(tent.shape[1] - 1):
            wa, wb, wc, wd = tent[upper, j], tent[upper, j + 1], tent[lower, j], tent[lower, j + 1]
            a, b = nodes[top + upper, left + j] + wa * move, nodes[top + upper, left + j + 1] + wb * move
            c, d = nodes[top + lower, left + j] + wc * move, nodes[top + lower, left + j + 1] + wd * move
            if (_folded(a, b, c) or _folded(b, d, c)) if upper == i else (_folded(a, c, b) or _folded(b, c, d)):
                return np.inf, 0j, 1.0
            along = _spring(b - a, wb - wa) if upper == i else _spring(d - c, wd - wc)
            for own in (along, _spring(c - a, wc - wa), _spring(c - b, wc - wb)):
                energy, gradient, curvature = energy + own[0], gradient + own[1], curvature + own[2]
    return energy, gradient, curvature / 2


@_compiled
def _sweep(nodes: Any, constant: float, size: int, step: float, random: Any) -> float:
    rows, columns = nodes.shape
    down, across = max(2, round((rows - 1) / size)), max(2, round((columns - 1) / size))
    tall, wide = max(1.0, (rows - 1) / down), (columns - 1) / across
    room, accepted = np.empty((int(2 * tall) + 3) * (int(2 * wide) + 5)), 0
    for i in range(1, down):
        y = i * (rows - 1) / down
        top, bottom = max(0, int(y - tall)), min(rows - 1, int(np.ceil(y + tall)))
        for j in range(1, across):
            x = j * wide + round(y) % 2 / 2
            left, right = max(0, int(x - wide - 0.5)), min(columns - 1, int(np.ceil(x + wide)))
            shape = (bottom - top + 1, right - left + 1)
            tent = room[: shape[0] * shape[1]].reshape(shape)
            tent[:] = 0
            # The rim stays 0, which also holds the lattice's edge.
            for row in range(top + (rows > 1), bottom + (rows == 1)):
                for column in range(left + 1, right):
                    sideways = max(0.0, 1 - abs(column + row % 2 / 2 - x) / wide)
                    tent[row - top, column - left] = sideways * (1 - abs(row - y) / tall)
            energy, gradient, curvature = _strain(nodes, top, left, tent, 0j)
            spread = np.sqrt(step * (2 - step) / (constant * curvature))
            noise = complex(random.standard_normal(), random.standard_normal() * (rows > 1))
            move = spread * noise - step * gradient / curvature
            new_energy, new_gradient, _ = _strain(nodes, top, left, tent, move)
            back = (step * new_gradient / curvature - move) / spread
            odds = constant * (energy - new_energy) + ((noise - back) * (noise + back).conjugate()).real / 2
            if -random.standard_exponential() < odds:
                accepted += 1
                for row in range(top, bottom + 1):
                    for column in range(left, right + 1):
                        nodes[row, column] += tent[row - top, column - left] * move
    return accepted / ((down - 1) * (across - 1))
