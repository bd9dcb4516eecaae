"""How long `find_energy` takes on methods whose coefficients are rational in k, and what it proves, at η = L = 1.

python benchmarks/found_energies.py [WORD...]    only the methods whose names hold one of the words
"""

import statistics
import sys
import time

from sympy.core.cache import clear_cache
from timing import shown, table

import discretizations as dz
from nsa_ode import find_energy


def momentum(beta, over=lambda k: 0, composite=False):
    """x⁺ = y − η∇f(y) and y⁺ = x⁺ + beta(k)·(x⁺ − x) + over(k)·(x⁺ − y)."""

    def step(k, state, problem, eta):
        y = state["y"]
        x = problem.forward_backward(y, eta) if composite else y - eta * problem.grad(y)
        return {"x": x, "y": x + beta(k) * (x - state["x"]) + over(k) * (x - y)}

    return dz.from_step(step, 1.0, variables=("x", "y"), takes="composite" if composite else "smooth")


def ghadimi(k, state, problem, eta):
    x = state["x"]
    return {"x": x + (k * (x - state["w"]) - eta * problem.grad(x)) / (k + 2), "w": x}


def symplectic_euler(k, state, problem, eta):
    v = k / (k + 3) * state["v"] - eta * problem.grad(state["x"])
    return {"x": state["x"] + v, "v": v}


def averaged(k, state, problem, eta):
    y = state["x"] + 3 / (k + 3) * (state["z"] - state["x"])
    z = state["z"] - eta * (k + 1) / 4 * problem.grad(y)
    return {"x": state["x"] + 3 / (k + 3) * (z - state["x"]), "z": z}


def two_gradients(k, state, problem, eta):
    middle = state["y"] - eta * problem.grad(state["y"])
    x = middle - eta * problem.grad(middle)
    return {"x": x, "y": x + k / (k + 3) * (x - state["x"])}


def growing_prox(k, state, problem, eta):
    x = problem.prox(state["y"], eta * (k + 1))
    return {"x": x, "y": x + k / (k + 4) * (x - state["x"])}


METHODS = {
    "Gradient descent": dz.GradientDescent(1.0),
    "Gradient descent, η = 1.5": dz.GradientDescent(1.5),
    "Proximal point": dz.ProximalPoint(1.0),
    "ISTA": dz.ISTA(1.0),
    "Nesterov": dz.Nesterov(1.0),
    "Nesterov, r = 4": dz.Nesterov(1.0, r=4),
    "Nesterov, r = 5": dz.Nesterov(1.0, r=5),
    "Nesterov, r = 2": dz.Nesterov(1.0, r=2),
    "FISTA, k/(k + 3)": dz.AFBM(1.0),
    "Chambolle-Dossal, k/(k + 4)": momentum(lambda k: k / (k + 4), composite=True),
    "Nesterov-Spokoiny, p = 3": dz.NesterovSpokoiny(1.0, p=3),
    "Algorithm 1, p = 3": dz.NSA(1.0, p=3),
    "Ghadimi's heavy ball": dz.from_step(ghadimi, 1.0, variables=("x", "w")),
    "OGM, θ = (k + 2)/2": momentum(lambda k: k / (k + 3), over=lambda k: (k + 2) / (k + 3)),
    "IGAHD, α = 3, β = 1/2": dz.IGAHD(1.0, alpha=3, beta=0.5),
    "Over-relaxed by 1/2": momentum(lambda k: k / (k + 4), over=lambda k: 1 / 2),
    "x an average of z": dz.from_step(averaged, 1.0, variables=("x", "z")),
    "Two gradient steps": dz.from_step(two_gradients, 1.0, variables=("x", "y")),
    "Prox of length k + 1": dz.from_step(growing_prox, 1.0, variables=("x", "y"), takes="composite"),
    "Momentum k²/(k² + 4k + 7)": momentum(lambda k: k**2 / (k**2 + 4 * k + 7)),
    "Momentum 0.9": momentum(lambda k: 9 / 10),
    "Symplectic Euler, η = 1/4": dz.from_step(symplectic_euler, 0.25, initial={"v": lambda problem: 0 * problem.x0}),
    "Nesterov, η = 1.5": dz.Nesterov(1.5),
}


def main(words: list[str]) -> None:
    find_energy(dz.ISTA(0.5), L=1)  # so that no row pays for the imports
    rows, times = [], []
    for name, method in METHODS.items():
        if words and not any(word in name for word in words):
            continue
        clear_cache()
        began = time.process_time()
        found = find_energy(method, L=1)
        times.append(time.process_time() - began)
        proved = [str(found.exact_rate), f"{found.bound(20):.4g}", str(found.energy)] if found else ["none", "", ""]
        rows.append([name, shown(times[-1]), *proved])
    print(table(["Method", "CPU", "Power", "Bound at k = 20", "Energy"], rows))
    print(f"\nMedian {shown(statistics.median(times))}, slowest {shown(max(times))}.")


if __name__ == "__main__":
    main(sys.argv[1:])
