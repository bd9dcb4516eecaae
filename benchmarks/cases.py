"""The problems of the benchmark, as plain arrays: the NSA system from x0 = 0, which is Su-Boyd-Candès at β = 0."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Case:
    title: str
    loss: str  # "least-squares" or "logistic"
    m: int
    n: int
    steps: int
    p: float = 3.0
    damping: float = 1.0  # β in units of √η, where η = 1/L
    stiff: bool = False  # then L = 1e5 and β = 1

    @cached_property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        A, b = rng.standard_normal((self.m, self.n)), rng.standard_normal(self.m)
        if self.loss == "least-squares":
            left, _, right = np.linalg.svd(A, full_matrices=False)
            A = left * np.geomspace(1, 1e-3, self.n) @ right  # κ = 1e6
            return A, A @ rng.standard_normal(self.n) / np.sqrt(self.n)
        if self.stiff:
            A = A * np.geomspace(1, 1e-3, self.n)
            A = A * np.sqrt(4e5) / np.linalg.norm(A, 2)
        return A, np.sign(b)

    @cached_property
    def h(self) -> float:
        return float((2 if self.loss == "logistic" else 1) / np.linalg.norm(self.data[0], 2))

    @property
    def beta(self) -> float:
        return 1.0 if self.stiff else self.damping * self.h

    @property
    def t(self) -> np.ndarray:
        return np.linspace(0, self.steps * self.h, 1001)


CASES = {
    "bessel": Case("Su–Boyd–Candès, least squares, n = 200, 10,000 steps", "least-squares", 200, 200, 10_000, 2.0, 0.0),
    "kummer": Case("The same with NSA, β = √η", "least-squares", 200, 200, 10_000),
    "small": Case("Logistic 200×5, 1,000 steps", "logistic", 200, 5, 1000),
    "medium": Case("Logistic 400×50, 1,000 steps", "logistic", 400, 50, 1000),
    "undamped": Case("Logistic 200×5 with β = 0", "logistic", 200, 5, 1000, damping=0.0),
    "large": Case("Logistic 4000×200, 1,000 steps", "logistic", 4000, 200, 1000),
    "stiff": Case("Stiff logistic 200×20, β = 1, L = 1e5", "logistic", 200, 20, 3000, stiff=True),
}
