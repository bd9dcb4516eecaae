"""The data that define a problem, on flat vectors. What follows from them is in `derived_constants`."""

from dataclasses import dataclass, replace

from discretizations.core.arrays import Array
from discretizations.core.fingerprint import fingerprint
from discretizations.core.layout import Layout
from discretizations.core.objective import Penalty
from nsa_ode.problems.losses import Loss
from nsa_ode.problems.penalties import CustomPenalty


@dataclass(frozen=True, eq=False, kw_only=True)
class Definition:
    """The last five fields hold what the user supplied, or None."""

    loss: Loss
    layout: Layout
    x0: Array
    penalty: Penalty | None = None
    x_star: Array | None = None
    f_star: float | None = None
    L: float | None = None
    mu: float | None = None
    stated_convex: bool | None = None

    @property
    def convex(self) -> bool | None:
        return self.loss.convex if self.stated_convex is None else self.stated_convex

    @property
    def modulus(self) -> float | None:
        return self.loss.modulus() if self.mu is None else self.mu

    def precise_value(self, x: Array) -> float:
        """f(x) + φ(x), in extended precision where that helps."""
        return self.loss.precise_value(x) + (float(self.penalty.value(x)) if self.penalty else 0.0)

    def refreshed(self) -> "Definition":
        """`self`, or a new definition if a global or a captured value has changed one of the user's functions."""
        loss = self.loss.refreshed()
        penalty = self.penalty._refreshed() if isinstance(self.penalty, CustomPenalty) else self.penalty
        return self if loss is self.loss and penalty is self.penalty else replace(self, loss=loss, penalty=penalty)

    def digests(self) -> dict[str, str]:
        penalty = self.penalty._code.digest if isinstance(self.penalty, CustomPenalty) else fingerprint(self.penalty)
        stated = {
            "x0": (repr(self.layout), self.x0),
            "x_star": self.x_star,
            "f_star": self.f_star,
            "L": self.L,
            "mu": self.mu,
            "convex": self.stated_convex,
        }
        digests = {name: fingerprint(value) for name, value in stated.items()}
        return {"objective": self.loss.digest(), "penalty": penalty, **digests}
