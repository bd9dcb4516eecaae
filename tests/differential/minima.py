"""Random formulas with plateaus, inflections, degenerate saddles, valleys and joints, started on those features.

Where the minimum is called solved, SciPy looks for a lower point, and mpmath judges what it finds. Neither uses the
toolkit's parser or derivatives: the text is evaluated by Python.
"""

import math
import random
import warnings

import mpmath
import numpy as np
from scipy.optimize import minimize

from nsa_ode import AccuracyWarning, InputError, problems

# Terms in u, v and w, each of which stands for an affine function of the variables.
BOWLS = ["{u}**2", "{u}**4", "{u}**6", "log(cosh({u}))", "sqrt(1 + {u}**2)", "({u}**2 - 1)**2"]
PLATEAUS = ["(1 - exp(-{u}**2))", "tanh({u})**2", "{u}**2/(1 + {u}**2)", "(-1/cosh({u}))", "1/(1 + exp({u}))"]
INFLECTIONS = ["{u}**3", "{u}**5", "({u}**4 + {u}**3)", "({u}**6 - {u}**4)", "({u} - sin({u}))", "sin({u})**3"]
SADDLES = [
    "({u}*{v}*{w} - 1)**2",
    "({u}**3 - 3*{u}*{v}**2 + {u}**4 + {v}**4)",
    "({v} - {u}**2)*({v} - 2*{u}**2)",
    "({u}**4 + {v}**4 - 2.5*{u}**2*{v}**2 + {u}**6 + {v}**6)",
    "{u}**2*{v}",
]
VALLEYS = ["({u} + {v})**2", "({u} - 2*{v})**4", "({u}*{v} - 1)**2", "({u}**2 + {v}**2 - 1)**2", "{u}**2*{v}**2"]
JOINTS = [
    "huber({u}, 1)",
    "max({u}, 0)**2",
    "min({u}, 0)**2",
    "abs({u})**3",
    "max(abs({u}) - 1, 0)**2",
    "({u}**4 + {u}*abs({u}))",
    "({u}**4 - max({u}, 0)**3)",
]
KINDS = [BOWLS, BOWLS, PLATEAUS, INFLECTIONS, SADDLES, VALLEYS, JOINTS, JOINTS]
# Of a start from the centre of the terms: on it, on a joint, nowhere special, and far out on a plateau.
OFFSETS = [0, 0, 0, 0, 1, -1, 0.37, -1.9, 10, -20, 40]

NEARBY = 0.02  # the coefficients are mild, so no ridge is this close to a minimiser
TOLERANCE = 1e-10  # of 1 + |f⋆|: the last digit that is printed
DIGITS = 60


def check(seed: int) -> str:
    text, names, centre, x0 = _case(random.Random(seed))
    case = f"seed {seed}: formula({text!r}, {x0.tolist()})"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            problem = problems.formula(text, x0)
            x_star, f_star = problem.x_star, problem.f_star
    except InputError as error:
        assert "not the derivative" not in str(error), f"{case} is refused for its own derivatives: {error}"
        return "refused"
    except Exception as error:
        raise AssertionError(f"{case} raises {error!r}") from error
    if x_star is None:
        return "unknown"

    rounded, precise = _function(text, names, math), _function(text, names, mpmath)
    with mpmath.workdps(DIGITS):
        level, tolerance = precise(x_star), TOLERANCE * (1 + abs(f_star))
        assert abs(level - f_star) <= tolerance, f"{case} has f⋆ = {f_star}, but f({x_star}) = {float(level)}"
        for x in _candidates(rounded, x_star, centre, np.random.default_rng(seed)):
            if precise(x) < level - tolerance:
                is_connected = abs(x - x_star).max() <= 2 * NEARBY or _only_falls(precise, x_star, x)
                assert not is_connected, f"{case} is solved with f({x_star}) = {f_star}, but f({x}) = {rounded(x)}"
    return "solved"


def _case(draw):
    names = "xyz"[: draw.randint(1, 3)]
    centre = {name: draw.choice([0, 0, 1, -2, 0.5]) for name in names}
    shifted = {name: f"({name} - {at})" if at else name for name, at in centre.items()}

    def argument(name):
        other = draw.choice(names)
        is_mixed = other != name and draw.random() < 0.2
        return f"({shifted[name]} + {draw.choice([1, -0.5])}*{shifted[other]})" if is_mixed else shifted[name]

    terms, unused = [], list(names)
    while unused or draw.random() < 0.2:
        first = unused[0] if unused else draw.choice(names)
        order = [first, *draw.sample([name for name in names if name != first], len(names) - 1)] * 3
        term = draw.choice(draw.choice(KINDS)).format(**dict(zip("uvw", map(argument, order), strict=False)))
        terms.append(f"{draw.choice([1, 1, 0.5, 3])}*{term}")
        used = set(compile(term, "", "eval").co_names)
        unused = [name for name in unused if name not in used]
    text = " + ".join([*terms, str(draw.choice([0, 0, 1, -7.5]))])
    middle = np.array(list(centre.values()), dtype=float)
    offsets = [0] * len(names) if draw.random() < 0.25 else [draw.choice(OFFSETS) for _ in names]
    return text, names, middle, middle + offsets


def _huber(u, width):
    return u**2 / 2 if abs(u) <= width else width * (abs(u) - width / 2)


def _function(text, names, library):
    """The formula as a function of a vector, in the numbers of `math` or of `mpmath`."""
    functions = {name: getattr(library, name) for name in ("exp", "log", "sqrt", "sin", "cosh", "tanh")}
    f = eval(f"lambda {', '.join(names)}: {text}", functions | {"huber": _huber})
    number = getattr(library, "mpf", float)

    def value(x):
        try:
            return f(*map(number, x))
        except OverflowError:
            return 1e300

    return value


def _candidates(f, x_star, centre, rng):
    """Local minimisers in a small box around x⋆, and then the points to which a plateau would lead."""
    box = [(entry - NEARBY, entry + NEARBY) for entry in x_star]
    starts = x_star + NEARBY * rng.uniform(-1, 1, (60, x_star.size))
    for start in sorted(starts, key=f)[:3]:
        yield minimize(f, start, method="Nelder-Mead", bounds=box, options={"xatol": 1e-5, "fatol": 1e-13}).x
    yield centre
    for axis in np.eye(x_star.size):
        yield x_star + axis * (centre - x_star)


def _only_falls(f, start, end):
    """Whether f falls strictly all along the segment, in enough digits to see the slope of exp(−40²)."""
    with mpmath.workdps(1000):
        values = [f(start + share * (end - start)) for share in [0, *np.geomspace(1e-4, 1, 40)]]
        return values[1] < values[0] and all(value < values[0] for value in values[1:])
