"""A referee for printed proofs. It knows only the text, and puts the numbers of a real function into each line."""

import re
from dataclasses import dataclass

import numpy as np

import nsa_ode
from nsa_ode import problems

DIMENSION = 3
_SIGNS = {"∇²f": "hessian", "∇f": "grad", "∂φ": "subgradient", "φ": "phi", "x⋆": "x_star", "f⋆": "0", "⟨": "dot("}
_SIGNS |= {"⟩": ")", "[": "(", "]": ")", "−": "-", "·": "*", "^": "**", "⁺": "_next", "′": "_rate"}
_SIGNS |= {"α": "alpha", "β": "beta", "η": "eta", "θ": "theta", "μ": "mu", "τ": "tau"}
_DIGITS = str.maketrans("₀₁₂₃₄₅₆₇₈₉⁰¹²³⁴⁵⁶⁷⁸⁹", "01234567890123456789")


def as_python(text):
    for sign, word in _SIGNS.items():
        text = text.replace(sign, word)
    text = re.sub(r"\|([^|]+)\|²", r"square(\1)", text)
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"**\g<0>", text).translate(_DIGITS)
    text = re.sub(r"√(\w+)", r"√(\1)", text).replace("√", "sqrt")
    return re.sub(r"(?<!\w)(\d+)(?=[A-Za-z(])", r"\1*", text)


@dataclass
class Operator:
    """A matrix from which a number may be taken, as in ∇²f(x) − μ."""

    matrix: np.ndarray

    def __sub__(self, number):
        return Operator(self.matrix - number * np.eye(DIMENSION))

    def __rsub__(self, number):
        return Operator(number * np.eye(DIMENSION) - self.matrix)

    def __mul__(self, vector):
        return self.matrix @ vector

    def __rmul__(self, number):
        return Operator(number * self.matrix)


class Function:
    """A random f with a curvature from μ to L, and perhaps a penalty. Each method takes x − x⋆."""

    def __init__(self, seed, mu, L, *, composite=False):
        random = np.random.default_rng(seed)
        self.mu, self.L, self.composite = mu, min(L, mu + 3), composite
        mixing = random.normal(size=(DIMENSION, DIMENSION))
        self.mixing = mixing / np.linalg.norm(mixing, 2)
        self.x_star, self.start, slope = random.normal(size=(3, DIMENSION))
        self.slope, self.weights = composite * slope, composite * random.uniform(0.2, 0.5, DIMENSION)

    def f(self, e):
        return self.mu * e @ e / 2 + (self.L - self.mu) * np.sum(np.hypot(1, self.mixing @ e) - 1)

    def grad(self, e):
        mixed = self.mixing @ e
        return self.mu * e + (self.L - self.mu) * (mixed / np.hypot(1, mixed)) @ self.mixing

    def hessian(self, e):
        bent = self.mixing.T / np.hypot(1, self.mixing @ e) ** 3 @ self.mixing
        return Operator(self.mu * np.eye(DIMENSION) + (self.L - self.mu) * bent)

    def phi(self, e):
        return self.weights @ e**2 / 2

    def problem(self):
        x_star, slope = self.x_star, self.slope
        penalty = problems.CustomPenalty(
            lambda x: self.phi(x - x_star) - slope @ (x - x_star),
            lambda v, step: x_star + (v - x_star + step * slope) / (1 + step * self.weights),
        )
        return nsa_ode.Problem(
            lambda x: self.f(x - x_star) + slope @ (x - x_star),
            x_star + self.start,
            grad=lambda x: self.grad(x - x_star) + slope,
            hvp=lambda x, v: self.hessian(x - x_star) * v,
            penalty=penalty if self.composite else None,
            x_star=x_star,
            L=self.L,
        )

    def names(self):
        known = {name: getattr(self, name) for name in ("f", "grad", "hessian", "phi", "x_star")}
        known |= {name: getattr(np, name) for name in ("dot", "exp", "sqrt", "sinh", "cosh", "log")}
        known |= {"square": lambda v: v @ v, "subgradient": lambda e: self.weights * e}
        return known | {"F": lambda e: self.f(e) + self.phi(e), "x0": self.start, "s0": self.slope}


class Paragraph:
    """Its opening words, and each line of its display as (left, right, the sign claimed or "")."""

    def __init__(self, text):
        self.opening, *rows = text.split("\n")
        joined = []
        for row in (re.sub(r" {4}\([a-z ]+\)$", "", row).strip() for row in rows):
            if row[0] in "+−":
                joined[-1] += f" {row}"
            else:
                joined.append(row)
        self.lines = [re.fullmatch(r"(.*?) ?= (.*?)(?: ([≤≥]) 0)?", row).groups("") for row in joined]


def value(text, names):
    return eval(as_python(text), dict(names))


def terms(text):
    """Of a sum, each with its sign and with the factor that stands before the bracket."""
    factor, inside = match.groups() if (match := re.fullmatch(r"(.*?)\[(.*)\]", text)) else ("", text)
    found, depth = [""], 0
    for word in inside.split(" "):
        if depth == 0 and word in "+−":
            found.append("")
        found[-1] += f" {word}"
        depth += sum(map(word.count, "(⟨")) - sum(map(word.count, ")⟩")) + word.count("|") - 2 * word.count("|²")
    return [f"{factor}({term})" for term in found]


def defined(paragraphs, names):
    """With all that the paragraphs define. A proximal point is defined by itself, so this is iterated."""
    lines = [line for each in paragraphs if not each.opening.startswith("Then") for line in each.lines]
    compiled = {as_python(left): compile(as_python(right), "proof", "eval") for left, right, _ in lines}
    names = {name: np.zeros(DIMENSION) for name in compiled} | names
    for _ in range(200):
        before = [names[name] for name in compiled]
        for name, code in compiled.items():
            names[name] = eval(code, names)
        if all(np.allclose(names[name], old, 1e-14, 1e-15) for name, old in zip(compiled, before, strict=True)):
            return names
    raise AssertionError("The definitions have no solution.")


def check_identity(paragraphs, names, expected, tolerance):
    """Each inequality holds, each line of the identity has the expected value, and each term has the sign claimed."""
    for left, _, claim in (line for paragraph in paragraphs[:-1] for line in paragraph.lines):
        assert not claim or names[as_python(left)] >= -1e-11, left
    for _, right, claim in paragraphs[-1].lines:
        parts = np.array([value(term, names) for term in terms(right)], dtype=float)
        assert abs(parts.sum() - expected) <= tolerance, right
        assert not claim or np.all(parts * (1 if claim == "≥" else -1) >= -tolerance), right
    assert paragraphs[-1].lines[-1][2] or right == "0"


class Referee:
    def __init__(self, text, function):
        parts = (part for part in text.split("\n\n") if "\n    (" not in part)  # not the numbered conclusions
        self.paragraphs = [Paragraph(part) for part in parts]
        self.function, self.problem = function, function.problem().objective()
        self.positions = re.split(", | and ", re.search("The points (.*?) are measured", text)[1])
        self.energy = next(each for each in self.paragraphs if each.opening == "The energy is")

    def arguments(self):
        """Each run of paragraphs from a statement of the rule to its identity."""
        run = []
        for paragraph in self.paragraphs:
            if run or paragraph.opening.endswith(("flow is", "step is")):
                run.append(paragraph)
            if run and paragraph.opening.startswith("Then"):
                yield run
                run = []

    def measured(self, state):
        return {name: each - self.function.x_star if name in self.positions else each for name, each in state.items()}

    def check_flow(self, flow, t, candidate=None):
        """At a random state. The real dE/dt is a central difference of the real energy along the real field."""
        vectors = np.random.default_rng(1).normal(size=(len(flow.variables) + 1, DIMENSION))
        state, final = vectors[:-1], vectors[-1]
        packed = (lambda rows: rows[0]) if len(state) == 1 else tuple
        flow = flow.ending_at(packed([final] * len(state)))
        field = lambda t, state: np.reshape(flow.vector_field(t, packed(state), self.problem), state.shape)

        def energy(t, state):
            if candidate is None:
                return flow.energy(t, packed(state), self.problem)
            return candidate(t, state[0], field(t, state)[0], self.problem)

        names = self.function.names() | self.measured(dict(zip(flow.variables, state, strict=True)))
        names |= {"t": t, "x_T": final - self.function.x_star}
        size, step = 1 + abs(energy(t, state)), 1e-5
        assert abs(defined([self.energy], names)["E"] - energy(t, state)) <= 1e-10 * size
        (argument,) = self.arguments()
        names = defined(argument, names)
        np.testing.assert_allclose([names[f"{name}_rate"] for name in flow.variables], field(t, state), 1e-10, 1e-12)
        ahead, behind = (energy(t + h, state + h * field(t, state)) for h in (step, -step))
        check_identity(argument, names, (ahead - behind) / (2 * step), 1e-7 * size)

    def check_method(self, method, steps, candidate=None):
        """Along a real run, each step of which must be one that the proof treats. Returns the cases that were met."""
        own = lambda k, state, problem, eta: method.energy(k, state, problem)
        energy = lambda k, state: (candidate or own)(k, dict(state), self.problem, method.eta)
        state, met = method.initial_state(self.problem), set()
        for k in range(steps):
            after = method.step(k, dict(state), self.problem)
            known = self.function.names() | self.measured(state) | {"k": k}
            size = 1 + abs(energy(k, state))
            assert abs(defined([self.energy], known)["E"] - energy(k, state)) <= 1e-10 * size
            case, argument, names = next(self._cases(k, known))
            for name, real in self.measured(after).items():
                if np.ndim(real):
                    np.testing.assert_allclose(names[f"{name}_next"], real, 1e-8, 1e-9)
            check_identity(argument, names, energy(k + 1, after) - energy(k, state), 1e-8 * size)
            state = after
            met.add(case)
        return met

    def _cases(self, k, known):
        for case, argument in enumerate(self.arguments()):
            opening = re.fullmatch(
                r"For k ([=≥]) (\d+)(?:, on the branch where (.*),)? the step is", argument[0].opening
            )
            relation, first, branch = opening.groups()
            if k == int(first) or (relation == "≥" and k > int(first)):
                names = defined(argument, known)
                if branch is None or value(branch.replace("≥", ">="), names):
                    yield case, argument, names
