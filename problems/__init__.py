"""The literature's problems as pure JAX functions, with sources and reference values."""

from problems import beams, frame, lecture, liu, roudak
from problems.case import Case

CASES: dict[str, Case] = {
    case.name: case for module in (beams, liu, frame, lecture, roudak) for case in module.CASES
}
