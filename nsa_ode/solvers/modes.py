"""The scalar equation φ'' + (A + r/t)φ' + (B + C/t)φ = 0 from φ = 1, for many modes at once, to rounding.

With constant coefficients it has a closed form. Otherwise it is Kummer's equation: a mode takes Taylor steps
until the two asymptotic series, exp(ρt)·t^σ·Σ cₖ/tᵏ, have become exact, and is their sum from then on.
"""

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.errors import InputError

_TERMS = 28
_MAX_STEPS = 20_000


def _roots(A: Array, B: Array) -> tuple[Array, Array]:
    """The slower root ρ of ρ² + Aρ + B, free of cancellation, and its distance d from the other."""
    d = np.sqrt((A - 2 * np.sqrt(B)) * (A + 2 * np.sqrt(B)) + 0j)
    return -2 * B / (A + d), d


def constant_modes(A: Array, B: Array, slope: Array, t: Array) -> tuple[Array, Array]:
    """φ and φ' for r = C = 0, as arrays over modes and times."""
    rho, d = (root[:, None] for root in _roots(A, B))
    d = np.where(d == 0, 1e-150, d)
    lead, fast, slow = slope[:, None] - rho, np.expm1(-d * t), np.exp(rho * t)
    phi = slow * (1 - lead * fast / d)
    return phi.real, (rho * phi + lead * slow * (1 + fast)).real


class KummerModes:
    def __init__(self, A: Array, r: float, B: Array, C: Array, slope: Array, t0: float, end: float) -> None:
        self.A, self.r, self.B, self.C = A, r, B, C
        rho, d = _roots(A, B)
        # Of a conjugate pair of series one is enough, so only an overdamped mode gets a second.
        self.real = np.flatnonzero(d.imag == 0)
        self.mode = np.concatenate([np.arange(A.size), self.real])
        self.rho, gap = np.concatenate([rho, (rho - d)[self.real]]), np.concatenate([d, -d[self.real]])
        self.sigma = -(r * self.rho + C[self.mode]) / gap
        k = np.arange(1, _TERMS + 1)[:, None]
        ratios = (self.sigma - k + 1) * (self.sigma - k + r) / (k * gap)
        sizes = np.cumsum(np.log(abs(ratios)), axis=0)  # of |cₖ|
        ready = np.exp(np.maximum(((sizes - 2) / k).max(axis=0), (sizes[-1] + 38) / _TERMS))
        ready = np.nan_to_num(np.maximum(ready, 3 / abs(gap)), nan=np.inf, posinf=np.inf)
        ready[self.real] = np.maximum(ready[self.real], ready[A.size :])
        self.handover, phi, rate = self._march(abs(rho - d), slope, t0, np.minimum(ready[: A.size], end))
        self.handover[(self.handover > end) | (self.handover < ready[: A.size])] = np.inf
        self.series = np.cumprod(np.vstack([np.ones(self.mode.size), ratios / self.handover[self.mode]]), axis=0)
        self._match(phi, rate)

    def _march(self, speed: Array, rate: Array, t0: float, goal: Array) -> tuple[Array, Array, Array]:
        """Taylor steps to the goal. Their coefficients are kept, since samples fall inside them."""
        t, phi, rate = np.full(goal.size, t0), np.ones(goal.size), rate.copy()
        pieces: list[tuple[Array, ...]] = []
        active = np.arange(goal.size)
        while active.size:
            if len(pieces) > _MAX_STEPS:
                raise InputError("The exact backend needs too many Taylor steps at this damping. Use 'scipy'.")
            at, A, B, C = t[active], self.A[active], self.B[active], self.C[active]
            if pieces or t0:
                h = np.minimum(at / 3, 2.5 / (speed[active] + np.sqrt(abs(C) / at) + self.r / (3 * at)))
            else:
                h = 1.5 / (speed + abs(C))
            a = _taylor(at, h, A, self.r, B, C, phi[active], rate[active])
            pieces.append((active, at, h, a))
            t[active], phi[active], rate[active] = at + h, a.sum(axis=0), np.arange(len(a)) @ a / h
            active = active[(t[active] <= goal[active]) & (abs(phi[active]) + abs(rate[active] * h) > 1e-300)]
        owner, start, length, a = (np.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True))
        order = np.argsort(owner, kind="stable")
        self.owner, self.start, self.length, self.taylor = (
            owner[order],
            start[order],
            length[order],
            np.ascontiguousarray(a[:, order]),
        )
        self.finish = np.append(np.where(np.diff(self.owner), t[self.owner[:-1]], self.start[1:]), t[-1])
        return t, phi, rate

    def _match(self, phi: Array, rate: Array) -> None:
        """Weigh the series so that they go on from the last Taylor step."""
        count, k = phi.size, np.arange(_TERMS + 1)
        u = self.series.sum(axis=0)
        du = self.rho * u + (self.sigma * u - k @ self.series) / self.handover[self.mode]
        other, d_other = u[:count].conj(), du[:count].conj()
        other[self.real], d_other[self.real] = u[count:], du[count:]
        wronskian = u[:count] * d_other - other * du[:count]
        first = (phi * d_other - rate * other) / wronskian * 2
        first[self.real] /= 2
        second = ((rate * u[:count] - phi * du[:count]) / wronskian)[self.real]
        self.series = np.nan_to_num(self.series * np.concatenate([first, second]), posinf=0.0, neginf=0.0)

    def __call__(self, t: Array) -> tuple[Array, Array]:
        """φ and φ' as arrays over modes and increasing positive times."""
        if (split := int(t.searchsorted(1e6 * t[0]))) < len(t):  # powers of the ratio must not overflow
            return tuple(np.hstack(pair) for pair in zip(self(t[:split]), self(t[split:]), strict=True))  # type: ignore[return-value]
        phi, rate = np.zeros((2, self.A.size, t.size))
        late = np.flatnonzero((self.handover[self.mode] <= t[-1]) & self.series[0].astype(bool))
        powers, rows = (t[0] / t) ** np.arange(_TERMS + 2)[:, None], max(2**14 // t.size, 1)
        for branches in (late[late < self.A.size], late[late >= self.A.size]):
            for branch in np.split(branches, range(rows, branches.size, rows)):  # a few at a time, to stay in the cache
                value, slope = self._asymptotic(branch, t, powers)
                phi[self.mode[branch]] += value
                rate[self.mode[branch]] += slope
        first, last = t.searchsorted(self.start), t.searchsorted(self.finish)
        piece = np.repeat(np.arange(first.size), last - first)
        sample = np.arange(piece.size) - np.repeat(np.cumsum(last - first) - last, last - first)
        s, (value, slope) = (t[sample] - self.start[piece]) / self.length[piece], np.zeros((2, piece.size))
        for coefficients in self.taylor[::-1]:  # Horner's rule, in place
            slope *= s
            slope += value
            value *= s
            value += coefficients.take(piece)
        phi[self.owner[piece], sample], rate[self.owner[piece], sample] = value, slope / self.length[piece]
        return phi, rate

    def _asymptotic(self, branch: Array, t: Array, powers: Array) -> tuple[Array, Array]:
        """All modes and times in one matrix product. Times before a mode's handover are overwritten later."""
        k, begin = np.arange(_TERMS + 2)[:, None], self.handover[self.mode[branch]]
        rho, sigma = self.rho[branch], self.sigma[branch]
        c = np.vstack([self.series[:, branch] * (begin / t[0]) ** k[:-1], np.zeros(branch.size)])
        dc = rho * c + (sigma - k + 1) * np.roll(c, 1, axis=0) / t[0]
        sums = np.hstack([c.real, c.imag, dc.real, dc.imag]).T @ powers
        re, im, d_re, d_im = sums.reshape(4, branch.size, t.size)
        since, log_ratio = t - begin[:, None], np.log(t) - np.log(begin)[:, None]
        size = np.exp(np.clip(rho.real[:, None] * since + sigma.real[:, None] * log_ratio, -700, 700))
        tangent = np.tan(rho.imag[:, None] / 2 * since + sigma.imag[:, None] / 2 * log_ratio)  # cheaper than both
        size /= 1 + tangent**2
        cos, sin = size * (1 - tangent**2), 2 * size * tangent
        return re * cos - im * sin, d_re * cos - d_im * sin


def _taylor(t: Array, h: Array, A: Array, r: float, B: Array, C: Array, phi: Array, rate: Array) -> Array:
    """The coefficients aⱼhʲ of φ about t, by the recurrence that the equation times t gives."""
    a = np.zeros((_TERMS + 1, t.size))  # the last row stands for a₋₁
    a[0], a[1], j = phi, rate * h, np.arange(_TERMS)[:, None]
    if t.any():
        scale = -h / (t * (j + 2) * (j + 1))
        one, two, three = (scale * (j + 1) * (j + A * t + r), scale * h * (A * j + B * t + C), scale * h * h * B)
        for i in range(_TERMS - 2):
            a[i + 2] = one[i] * a[i + 1] + two[i] * a[i] + three[i] * a[i - 1]
    else:
        for i in range(_TERMS - 1):
            a[i + 1] = -h * ((A * i + C) * a[i] + h * B * a[i - 1]) / ((i + 1) * (i + r))
    return a[:-1]
