"""Liu and Der Kiureghian's Example 3: the sway of a three-bay, five-storey frame, in kips and ft.

The report's figure and its Table 7 are missing from our copy. Geometry and member correlations
are those of the frame in TNO's public set of reliability problems; the loads are unshifted
Rayleigh variables, which is what reproduces the report's Table 9.
"""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxform as jf
from problems.case import Case

_COLUMN_LINES = np.cumsum([0.0, 25, 30, 25])
_FLOORS = np.cumsum([0.0, 16, 12, 12, 12, 12])
_SECTIONS = ("C1", "C2", "C3", "C4", "B1", "B2", "B3", "B4")
# From the ground up: outer and inner columns, outer and middle beams, and the load's index.
_STOREYS = [
    ("C3", "C4", "B3", "B4", 2),
    ("C2", "C3", "B2", "B3", 1),
    ("C2", "C3", "B2", "B3", 0),
    ("C1", "C2", "B1", "B2", 0),
    ("C1", "C2", "B1", "B2", 0),
]
_FIXED = 3 * len(_COLUMN_LINES)
TOP_LEFT = _FIXED * (len(_STOREYS) - 1)


def _member(length: float, vertical: bool) -> tuple[np.ndarray, np.ndarray]:
    """An Euler–Bernoulli member's stiffness in global axes, per unit EI and per unit EA."""
    bending, axial = np.zeros((6, 6)), np.zeros((6, 6))
    a, b, c = 12 / length**3, 6 / length**2, 2 / length
    bending[np.ix_([1, 2, 4, 5], [1, 2, 4, 5])] = [
        [a, b, -a, b],
        [b, 2 * c, -b, c],
        [-a, -b, a, -b],
        [b, c, -b, 2 * c],
    ]
    axial[np.ix_([0, 3], [0, 3])] = np.array([[1, -1], [-1, 1]]) / length
    turn = np.kron(np.eye(2), [[0, 1, 0], [-1, 0, 0], [0, 0, 1]] if vertical else np.eye(3))
    return turn.T @ bending @ turn, turn.T @ axial @ turn


@functools.cache
def assembly() -> tuple[np.ndarray, np.ndarray]:
    """The stiffness per unit of each section's EI and then EA, and the forces per unit load."""
    size = _FIXED * len(_FLOORS)
    stiffness, forces = np.zeros((2, len(_SECTIONS), size, size)), np.zeros((size, 3))

    def add(section: str, joints: tuple[int, int], length: float, vertical: bool) -> None:
        dofs = [3 * joint + k for joint in joints for k in range(3)]
        for kind, matrix in enumerate(_member(length, vertical)):
            stiffness[kind, _SECTIONS.index(section)][np.ix_(dofs, dofs)] += matrix

    for floor, (outer, inner, outer_beam, middle_beam, load) in enumerate(_STOREYS, 1):
        left = 4 * floor
        for line, section in enumerate((outer, inner, inner, outer)):
            add(section, (left + line - 4, left + line), np.diff(_FLOORS)[floor - 1], True)
        for bay, section in enumerate((outer_beam, middle_beam, outer_beam)):
            add(section, (left + bay, left + bay + 1), np.diff(_COLUMN_LINES)[bay], False)
        forces[3 * left, load] = 1
    free = stiffness[..., _FIXED:, _FIXED:]
    return free.reshape(2 * len(_SECTIONS), -1), forces[_FIXED:]


def sway(P: Any, E: Any, I: Any, A: Any, xp: Any = jnp) -> Any:
    """Of the top left joint. E is for (beams, columns); I and A follow `_SECTIONS`."""
    unit_stiffness, unit_forces = assembly()
    moduli = xp.repeat(E[::-1], 4)
    stiffness = xp.concatenate([moduli * I, moduli * A]) @ unit_stiffness
    return xp.linalg.solve(stiffness.reshape(len(unit_forces), -1), unit_forces @ P)[TOP_LEFT]


def margin(P: Array, E: Array, I: Array, A: Array, limit: Array) -> Array:
    return limit - sway(P, E, I, A)


def correlations() -> dict[tuple[str, str], float]:
    pairs = {(f"P[{i}]", f"P[{j}]"): 0.5 for i, j in itertools.combinations(range(3), 2)}
    pairs["E[0]", "E[1]"] = 0.9
    members = [f"{quantity}[{i}]" for quantity in "IA" for i in range(len(_SECTIONS))]
    for first, second in itertools.combinations(members, 2):
        pairs[first, second] = 0.95 if first[1:] == second[1:] else 0.13
    return pairs


def frame(limit: Any = 0.2) -> jf.Problem:
    variables = {
        "P": jf.Rayleigh(mean=[30, 20, 16]),
        "E": jf.Normal(mean=[454000, 497000], std=40000),
        "I": jf.Normal(
            mean=[0.94, 1.33, 2.47, 3.00, 1.25, 1.63, 2.69, 3.00],
            std=[0.12, 0.15, 0.30, 0.35, 0.30, 0.40, 0.65, 0.75],
        ),
        "A": jf.Normal(
            mean=[3.36, 4.00, 5.44, 6.00, 2.72, 3.13, 4.01, 4.50],
            std=[0.60, 0.80, 1.00, 1.20, 1.00, 1.10, 1.30, 1.50],
        ),
        "limit": limit,
    }
    return jf.Problem(margin, variables, correlations())


# The report's Table 9.
PRINTED_DESIGN_POINT: dict[str, list[float]] = {
    "P": [76.65, 36.37, 28.42],
    "E": [420800, 465000],
    "I": [0.9010, 1.271, 2.333, 2.867, 1.088, 1.248, 2.102, 2.690],
    "A": [3.166, 3.691, 4.991, 5.549, 2.190, 2.118, 2.880, 3.890],
}
CASES = [Case("frame", frame, "Liu and Der Kiureghian, Example 3", 2.96791, 2.968)]
