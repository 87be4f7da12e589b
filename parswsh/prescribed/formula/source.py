"""A field given as a formula."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from parswsh.arrays import Reals
from parswsh.harmonics.modes import LARGEST_LMAX
from parswsh.prescribed.formula import expression as tree
from parswsh.prescribed.formula.evaluation import Known, Point, Program, every_value
from parswsh.prescribed.formula.functions import domain_error
from parswsh.prescribed.formula.grammar import check_parameter_name, parsed
from parswsh.prescribed.formula.separation import has_moving_jump, separated
from parswsh.prescribed.sources import PerMesh, Source, Values
from parswsh.transform.engine.mesh import Mesh

__all__ = ["Formula", "check_parameter_name"]


class Formula(Source):
    """Text in the formula language, or a tree that came from some. Its t may be an array that broadcasts, too."""

    def __init__(
        self,
        text: str | tree.Node,
        lmax2: int = 2 * LARGEST_LMAX,
        parameters: Mapping[str, float] = MappingProxyType({}),
    ) -> None:
        self.root = parsed(text, lmax2, parameters) if isinstance(text, str) else text
        self.static, self.uniform, self.linear = not self.root.timed, not self.root.spatial, tree.is_linear(self.root)
        degree = tree.degree_bound(self.root)
        self.degree = math.ceil(degree) if degree < 1e6 else None
        self._static_values: PerMesh[Values] = PerMesh()
        self._static_inputs: dict[bool, PerMesh[Known]] = {False: PerMesh(), True: PerMesh()}

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (tree.flattened(self.root),)

    @property
    def constant(self) -> complex | None:
        """Its value, if it depends on nothing."""
        return None if self.root.constant is None else self.root.constant.item()

    @cached_property
    def _values(self) -> Program:
        return Program(self.root)

    @cached_property
    def _rates(self) -> Program:
        return Program(tree.derivative(self.root))

    def at(self, t: float | Reals, theta: Reals, phi: Reals) -> Values:
        return self._values(self._point(t, theta, phi))

    def rate_at(self, t: float | Reals, theta: Reals, phi: Reals) -> Values:
        return self._rates(self._point(t, theta, phi))

    def _point(self, t: float | Reals, theta: Reals, phi: Reals) -> Point:
        if self.uniform:
            return np.float64(t), 0.0, 0.0
        return np.float64(t), np.asarray(theta, dtype=float), np.asarray(phi, dtype=float)

    def on(self, mesh: Mesh, t: float) -> Values:
        if self.static and not self.uniform:
            return self._static_values.get(mesh, lambda: self._on(self._values, mesh, t))
        return self._on(self._values, mesh, t)

    def rate_on(self, mesh: Mesh, t: float) -> Values:
        return self._on(self._rates, mesh, t)

    def _on(self, program: Program, mesh: Mesh, t: float) -> Values:
        point = self._point(t, mesh.theta, mesh.phi)
        if self.uniform:
            return program(point)

        def static_inputs() -> Known:
            places = {
                node: node.label.on(mesh, 0.0).real for node in tree.in_order(program.root) if node.name == "place"
            }
            known = {node: (values, 1 + abs(values)) for node, values in places.items()}
            return program.static_inputs(point, known) if program.root.timed else known

        return program(point, self._static_inputs[program is self._values].get(mesh, static_inputs))

    @cached_property
    def _terms(self) -> list[tuple[Source, Source]] | None:
        pairs = separated(self.root)
        return None if pairs is None else [(Formula(f), Formula(g)) for f, g in pairs]

    def terms(self) -> list[tuple[Source, Source]] | None:
        return self._terms if self.root.mixed else super().terms()

    def on_surface(self, place: Sequence[Source]) -> Source:
        coordinates = {tree.leaf(name): tree.leaf("place", source) for name, source in zip("xyz", place, strict=True)}
        return Formula(tree.substituted(self.root, coordinates))

    @property
    def has_moving_jump(self) -> bool:
        return has_moving_jump(self.root)

    @property
    def has_seams(self) -> bool:
        """Whether it is built from something that is no smooth function at the poles or at φ = 0."""
        nodes = tree.in_order(self.root)
        return any(node.name in ("theta", "phi") or (node.name == "Y" and node.label[0]) for node in nodes)

    def flaw_at(self, t: float, theta: float, phi: float) -> str | None:
        values = every_value(self.root, (np.float64(t), np.float64(theta), np.float64(phi)))
        for node, value in values.items():
            arguments = [values[argument] for argument in node.arguments]
            if np.iscomplexobj(value) and arguments and all(map(np.isrealobj, arguments)):
                name = "a fractional power" if node.name == "**" else node.name
                return f"{name} is taken of the negative number {arguments[0]:.3g}"
            if not np.isfinite(value):
                if node.name in ("/", "**") and arguments[node.name == "/"] == 0:
                    return "it divides by zero there, and has no finite limit"
                if node.name in ("log", "log10", "atanh") and np.isinf(value):
                    return f"{node.name} is given {arguments[0].real:g}, where it is infinite"
                return domain_error(node.name, *arguments) or "it is too large for floating point there"
        return None


def _unpickled(rows: list[tree.Row]) -> Formula:
    return Formula(tree.unflattened(rows))
