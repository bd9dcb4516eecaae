"""A reading as numbers: the value of each atom and each symbol at one state of the specimen problem."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from discretizations.core.arrays import Array
from nsa_ode.symbolic.tracing.algebra import (
    SLOPE,
    X0,
    X_STAR,
    Atom,
    Gap,
    Gradient,
    HessianTimes,
    Inner,
    Vector,
    quantity_of,
)
from nsa_ode.symbolic.tracing.literals import exact
from nsa_ode.symbolic.tracing.setting import Point, Reading, Setting
from nsa_ode.symbolic.tracing.specimen import DIMENSION, specimen

_float = lru_cache(maxsize=1024)(float)  # SymPy converts even a fraction through mpmath


class Sized(NamedTuple):
    """A value, and the sum of the sizes of its terms, which sets the scale of its rounding."""

    value: Array
    size: float


class Sample:
    """Numbers for everything in a reading, at one time and one state."""

    def __init__(
        self,
        setting: Setting,
        symbols: Mapping[sp.Symbol, float],
        atoms: Mapping[Atom, Array],
        seed: int,
        jitter: float = 0.0,
    ) -> None:
        """Whatever is not among the given `symbols` and `atoms` is drawn at random."""
        self._given = atoms
        self.symbols = dict(symbols)
        self._random = np.random.default_rng(seed)
        self._jitter = jitter
        self._scalars: dict[sp.Expr, Sized] = {}  # the terms of a reading share most of their factors
        L = 1.0 if exact(setting.L) is sp.oo else self.number(exact(setting.L))
        self._specimen = specimen(L, setting.centred, setting.composite)
        self.objective = self._specimen.objective(self.number(exact(setting.mu)))
        self._free: dict[Atom, Array] = {
            X_STAR: self._specimen.x_star,
            X0: self._specimen.x0 - self._specimen.x_star,
            SLOPE: self._specimen.slope,
        }
        self._points: Sequence[Point] = ()
        self._locations: dict[int, Array] = {}

    def follow(self, reading: Reading) -> None:
        if reading.points is not self._points:
            self._points, self._locations, self._scalars = reading.points, {}, {}

    def number(self, scalar: sp.Expr) -> float:
        return float(self._scalar(scalar).value)

    def real(self, value: object) -> Array | float:
        """What the real call gets in place of a vector, an expression or a number."""
        return self._vector(value).value if isinstance(value, Vector) else self.number(exact(value))

    def sized(self, value: sp.Expr | Vector) -> Sized:
        return self._vector(value) if isinstance(value, Vector) else self._scalar(value)

    def _scalar(self, scalar: sp.Expr) -> Sized:
        if scalar not in self._scalars:
            self._scalars[scalar] = self._evaluated(scalar)
        return self._scalars[scalar]

    def _evaluated(self, scalar: sp.Expr) -> Sized:
        if scalar.is_Symbol:
            value = self._symbol(scalar)
            return Sized(np.array(value), abs(value))
        parts = [self._scalar(part) for part in scalar.args]
        if scalar.is_Add:
            return Sized(np.array(sum(part.value for part in parts)), sum(part.size for part in parts))
        if scalar.is_Mul:
            return Sized(np.array(math.prod(part.value for part in parts)), math.prod(part.size for part in parts))
        if scalar.is_Pow:
            value = float(parts[0].value ** parts[1].value)
        elif parts:
            value = float(scalar.func(*(sp.Float(float(part.value)) for part in parts)))
        else:
            value = _float(scalar)
        return Sized(np.array(value), abs(float(value)))

    def _symbol(self, symbol: sp.Symbol) -> float:
        quantity = quantity_of(symbol)
        if isinstance(quantity, Gap):
            return self._specimen.gap(self._points[quantity.point].function, self._location(quantity.point))
        if isinstance(quantity, Inner):
            return float(self._atom(quantity.left) @ self._atom(quantity.right))
        if quantity is not None:
            return float(self._specimen.f_star)
        if symbol not in self.symbols:  # a scalar of the state. Weights and counters start at 1 or 0, and grow
            self.symbols[symbol] = self._random.uniform(2, 3) * (1 + self._jitter)
        return float(self.symbols[symbol])

    def _vector(self, vector: Vector) -> Sized:
        total, size = np.zeros(DIMENSION), 0.0
        for atom, coefficient in vector.terms.items():
            factor, direction = self._scalar(coefficient), self._atom(atom)
            total = total + factor.value * direction
            size += factor.size * float(np.abs(direction).max())
        return Sized(total, size)

    def _atom(self, atom: Atom) -> Array:
        if isinstance(atom, Gradient):
            return self._specimen.gradient(self._points[atom.point].function, self._location(atom.point))
        if isinstance(atom, HessianTimes):
            return self._specimen.hvp(self._location(atom.point), self._atom(atom.atom))
        if atom not in self._free:
            entries, noise = self._random.normal(size=(2, DIMENSION))
            self._free[atom] = self._given.get(atom, entries) * (1 + self._jitter * noise)
        return self._free[atom]

    def _location(self, number: int) -> Array:
        if number not in self._locations:
            point = self._points[number]
            if point.prox is None:
                self._locations[number] = self._vector(point.at).value
            else:
                solve = getattr(self.objective, point.prox.name)
                self._locations[number] = solve(self._vector(point.prox.centre).value, self.number(point.prox.step))
        return self._locations[number]
