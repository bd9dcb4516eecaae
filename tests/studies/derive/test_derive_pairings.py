"""Every smooth pairing that is typed by hand, against the equation and the clock that are derived for its method."""

import math
from dataclasses import replace

import numpy as np
import pytest

import discretizations as dz
import nsa_ode
from nsa_ode import flows
from nsa_ode.studies.derive.match_catalogue import motion_of
from nsa_ode.studies.pairing import PAIRINGS, build, matching_parameters
from nsa_ode.studies.pairing.pairing import PLAIN

TIME = 1.5
COARSE, FINE = 0.02, 0.005
EXACT = 1e-8  # the differences that give a typed flow's X'' are good to about 1e-10
UNDERIVABLE = (dz.SemiImplicitEuler, dz.OGMG, dz.Adam, dz.RMSProp, dz.AlternatingGDA)  # refusals are tested apart
IN_OTHER_VARIABLES = (flows.RegularisedNewton, flows.HighResolutionOGDA)  # their orders are measured on runs


def is_smooth(row):
    """On a smooth problem, a composite flow is a smooth one."""
    if row.flow in IN_OTHER_VARIABLES:
        return False
    return row.order and not row.flow.switches and row.flow.takes != "simplex" and row.method not in UNDERIVABLE


SMOOTH = [row for row in PAIRINGS if is_smooth(row)]


def method_for(row):
    parameters = {"eta": 0.0025, "beta": 0.3}
    candidates = (build(row.method, parameters | {"mu": mu} | row.example) for mu in (0.1, 0.0))
    return next(method for method in candidates if row.applies(method))


def mismatch(row, h, problem):
    """How far the typed flow's highest derivative is from the derived one, at one iterate's time and one state."""
    method, hold = method_for(row), row.example.get("hold")
    factor = nsa_ode.derive(method, 1, hold=hold).h / h
    method = method.refined(factor) if hold is None else method.refinements[hold](method, factor)
    ode = nsa_ode.derive(method, 2, sequence=row.sequence, hold=hold)
    flow = build(row.flow, matching_parameters(method, problem, 1000))

    k = np.arange(2) + round(TIME / h)
    own, typed = ode.times(k), row.clock.times(method, k)
    unit = np.diff(typed)[0] / np.diff(own)[0]  # some flows count steps, and not time
    state = np.random.default_rng(0).normal(size=(len(flow.variables), problem.x0.size))
    state[1:] /= unit
    x, v, highest = motion_of(flow, typed[0], state, problem)
    derived = ode.vector_field(own[0], x if ode.time_order == 1 else (x, unit * v), problem)
    return np.abs(unit**ode.time_order * highest - np.atleast_2d(derived)[-1]).max()


def agreement(row, problem):
    """The power of h at which the mismatch falls."""
    coarse, fine = (mismatch(row, h, problem.objective()) for h in (COARSE, FINE))
    return math.inf if fine < EXACT else math.log(coarse / fine, COARSE / FINE)


@pytest.mark.parametrize("row", SMOOTH, ids=lambda row: f"{row.method.name}:{row.flow.name}")
def test_a_typed_flow_is_the_derived_one_to_its_order(row, softmax):
    assert agreement(row, softmax) > row.order - 0.25


def row_of(method, flow):
    return next(row for row in PAIRINGS if (row.method, row.flow) == (method, flow))


@pytest.mark.parametrize(
    ("row", "order"),
    [
        (row_of(dz.Nesterov, flows.SuBoydCandes), 1),
        (replace(row_of(dz.NesterovSpokoiny, flows.NSAModified), clock=PLAIN), 1),
        (replace(row_of(dz.NesterovSC, flows.HighResolutionNesterovSC), flow=flows.HighResolutionHeavyBall), 1),
        (replace(row_of(dz.OGM, flows.OGM), flow=flows.SuBoydCandes), 0),
    ],
)
def test_a_wrong_clock_or_term_is_seen(row, order, softmax):
    assert agreement(row, softmax) == pytest.approx(order, abs=0.25)
