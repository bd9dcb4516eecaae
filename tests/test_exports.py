"""One import is enough, and the module paths that the guides of releases 0.1 and 0.2 named still work."""

import subprocess
import sys
from dataclasses import dataclass
from importlib import import_module

import numpy as np
import pytest

import discretizations
import nsa_ode
from nsa_ode import flows, methods, problems


def test_methods_has_every_name_of_discretizations():
    assert [
        name for name in discretizations.__all__ if getattr(methods, name) is not getattr(discretizations, name)
    ] == []


def test_a_method_can_be_imported_from_the_methods_module():
    from nsa_ode.methods import Nesterov

    assert Nesterov is discretizations.Nesterov


def test_a_step_runs_with_one_import():
    method = nsa_ode.from_step(lambda k, state, problem, eta: {"x": state["x"] - eta * problem.grad(state["x"])}, 0.5)
    assert nsa_ode.iterate(method, nsa_ode.problems.quadratic([[1.0]]), 2).x.ravel().tolist() == [1.0, 0.5, 0.25]


def test_the_methods_are_imported_on_first_use():
    script = "import sys, nsa_ode.cli; print('numpy' in sys.modules, nsa_ode.methods.Nesterov.name)"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["False", "nesterov"]


@dataclass(frozen=True, kw_only=True)
class Oscillator(flows.Inertial):
    omega: flows.Positive = 1.0

    def constants(self):
        return flows.Constants(b=self.omega**2)


def test_a_flow_is_written_with_exported_names_alone():
    t = np.linspace(0, 3, 7)
    path = nsa_ode.solve(Oscillator(omega=2), problems.quadratic([[1.0]]), t)
    np.testing.assert_allclose(path.x.ravel(), np.cos(2 * t), atol=1e-9)


def test_a_positive_parameter_is_checked():
    with pytest.raises(nsa_ode.InputError, match="omega"):
        Oscillator(omega=0)


def test_the_base_class_is_not_in_the_catalogue():
    assert flows.Inertial not in flows.CATALOGUE.values()


@pytest.mark.parametrize(
    "path",
    [
        "nsa_ode.flows.inertial.Inertial",
        "nsa_ode.flows.base.Constants",
        "nsa_ode.flows.base.Flow",
        "discretizations.core.parameters.Positive",
    ],
)
def test_a_module_path_of_an_earlier_guide_still_works(path):
    module, _, name = path.rpartition(".")
    assert getattr(import_module(module), name) is getattr(flows, name)
