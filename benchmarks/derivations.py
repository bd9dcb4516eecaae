"""The time that `derive` takes at each order, for every method of the catalogue that it accepts."""

import time

from sympy.core.cache import clear_cache
from timing import shown, table

import discretizations as dz
import nsa_ode
from nsa_ode.studies.pairing import build
from nsa_ode.symbolic.modified_equation.expansion import _expansion

ORDERS = (2, 4)
PARAMETERS = {"eta": 0.01, "mu": 0.1, "beta": 0.5, "L": 4.0}
HELD = (("proximal-nsa", "beta", {"s": 0.1}), ("sgd", "momentum", {"momentum": 0.9}))


def seconds(method: dz.Method, order: int, hold: str | None) -> float:
    """Processor time to derive and to print, with nothing remembered from an earlier call."""
    _expansion.cache_clear()
    clear_cache()
    began = time.process_time()
    str(nsa_ode.derive(method, order, hold=hold))
    return time.process_time() - began


def main() -> None:
    seconds(dz.GradientDescent(0.1), 1, None)  # loads SymPy
    rows = []
    for name, hold, more in [*((name, None, {}) for name in dz.CATALOGUE), *HELD]:
        method = build(dz.CATALOGUE[name], PARAMETERS | more)
        try:
            times = [shown(seconds(method, order, hold)) for order in ORDERS]
        except nsa_ode.InputError:
            continue
        rows.append([f"{name}, holding {hold}" if hold else name, *times])
    print(table(["Method", *(f"Order {order}" for order in ORDERS)], rows))


if __name__ == "__main__":
    main()
