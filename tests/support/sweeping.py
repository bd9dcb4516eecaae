"""What the tests of sweeps share."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest

import nsa_ode
from nsa_ode import flows
from nsa_ode.studies.sweep import executors
from nsa_ode.studies.sweep.job import Job
from support.samples import softmax_problem

T, GRID = np.linspace(0, 3, 7), {"p": [2, 3, 5, 8], "beta": [0, 0.1, 0.5]}
GAIN = 1.0


@pytest.fixture(scope="module", autouse=True)
def in_this_process():
    """On a busy machine a short sweep would otherwise move to processes."""
    with mock.patch.multiple(executors, _WORTH_STARTING=np.inf, _WORTH_SENDING=np.inf):
        yield


def swept(problem=None, **options):
    options = {"t": T, "grid": GRID, "backend": "scipy", "rtol": 1e-9} | options
    return nsa_ode.sweep(flows.NSA(beta=0), problem or softmax_problem(), **options)


def late_gain(t, x, problem):
    """A field that reads a global of its module, though not at the time that is probed."""
    return -(GAIN if t > 2 else 1.0) * problem.grad(x)


@contextmanager
def computed_members():
    """The members that this process computes within the block."""
    computed, run = [], Job.run

    def counted(job, members):
        computed.extend(members.tolist())
        return run(job, members)

    with mock.patch.object(Job, "run", counted):
        yield computed
