"""Our steps against those of `torch.optim`, and PyTorch's functions and models as objectives."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.samples import X0, A, B, softmax_gradient

import discretizations as dz
import nsa_ode
from nsa_ode import problems

torch = pytest.importorskip("torch")
nn, optim = torch.nn, torch.optim
cases = pytest.importorskip("differential.torch_models")

X = torch.linspace(-2, 2, 12)[:, None]  # in float32, as a user's data are


def torch_points(make_optimiser, steps):
    x = torch.tensor(X0, requires_grad=True)
    optimiser, points = make_optimiser([x]), [X0]
    for _ in range(steps):
        x.grad = torch.from_numpy(softmax_gradient(points[-1]))
        optimiser.step()
        points.append(x.detach().numpy().copy())
    return points


def network(*middle):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(1, 3), *(middle or [nn.Tanh()]), nn.Linear(3, 1))


OUTSIDE = network()


def misfit(model, data=X):
    return ((model(data) - data**3) ** 2).mean()


def train(model, optimiser, steps, data=X):
    history = [deepcopy(model.state_dict())]
    for _ in range(steps):
        optimiser.zero_grad()
        misfit(model, data).backward()
        optimiser.step()
        history.append(deepcopy(model.state_dict()))
    return history


@pytest.mark.parametrize(
    ("method", "theirs"),
    [
        (dz.SGD(0.05), optim.SGD),
        (dz.SGD(0.05, 0.9, weight_decay=0.1), partial(optim.SGD, momentum=0.9, weight_decay=0.1)),
        (dz.SGD(0.05, 0.9, True, 0.1), partial(optim.SGD, momentum=0.9, nesterov=True, weight_decay=0.1)),
        (dz.Adam(0.01), optim.Adam),
        (dz.Adam(0.01, 0.8, 0.99, 1e-3, 0.1), partial(optim.AdamW, betas=(0.8, 0.99), eps=1e-3, weight_decay=0.1)),
        (dz.RMSProp(0.01), optim.RMSprop),
        (dz.RMSProp(0.01, 0.9, 1e-3), partial(optim.RMSprop, alpha=0.9, eps=1e-3)),
    ],
)
def test_the_steps_are_those_of_pytorch(softmax, method, theirs):
    expected = torch_points(partial(theirs, lr=method.eta), 200)
    assert_allclose(dz.iterate(method, softmax, 200).x, expected, rtol=0, atol=1e-12)


def test_pytorch_differs_where_the_manual_says(softmax):
    coupled = torch_points(partial(optim.Adam, lr=0.01, weight_decay=0.1), 50)
    with_ridge = problems.log_sum_exp(A, B, l2=0.05 + 0.1 / 2, x0=X0)
    assert abs(dz.iterate(dz.Adam(0.01, weight_decay=0.1), softmax, 50).x - coupled).max() > 1e-2
    assert_allclose(dz.iterate(dz.Adam(0.01), with_ridge, 50).x, coupled, rtol=0, atol=1e-12)
    by_default = torch_points(partial(optim.AdamW, lr=0.01), 50)
    assert_allclose(dz.iterate(dz.Adam(0.01, weight_decay=1e-2), softmax, 50).x, by_default, rtol=0, atol=1e-12)


def test_a_network_trains_as_it_does_in_pytorch():
    model = network(nn.BatchNorm1d(3), nn.Tanh())
    run = dz.iterate(dz.SGD(0.01, 0.9), problems.from_torch(model, misfit), 200, every=200)
    model.double()
    train(model, optim.SGD(model.parameters(), 0.01, 0.9), 200, X.double())
    for name, weights in model.named_parameters():
        assert_allclose(run.x[name][-1], weights.detach(), rtol=0, atol=1e-12)


def test_the_model_and_the_settings_of_pytorch_are_left_as_they_were():
    model = network(nn.BatchNorm1d(3))
    model[0].bias.requires_grad_(False)
    before, generator = deepcopy(model.state_dict()), torch.get_rng_state()
    problem = problems.from_torch(model, misfit)
    dz.iterate(dz.Adam(0.1), problem, 2)
    assert "0.bias" not in problem.x0 and problem.n == 13
    for name, now in model.state_dict().items():
        assert now.dtype == before[name].dtype and torch.equal(now, before[name])
    assert model.training and model[0].weight.requires_grad and model[0].weight.grad is None
    assert torch.get_default_dtype() == torch.float32 and torch.equal(torch.get_rng_state(), generator)


def test_a_models_derivatives_are_those_of_the_closed_form():
    problem = problems.from_torch(nn.Linear(1, 1), misfit, convex=True)
    design, target = np.c_[X.double().numpy(), np.ones(len(X))], X.double().numpy()[:, 0] ** 3
    flat = lambda x: np.r_[x["weight"][0], x["bias"]]
    x, v = problem.x0, {"weight": [[1.0]], "bias": [-2.0]}
    assert_allclose(flat(problem.grad(x)), 2 * design.T @ (design @ flat(x) - target) / len(X), rtol=1e-13)
    assert_allclose(flat(problem.hvp(x, v)), 2 * design.T @ design @ [1, -2] / len(X), rtol=1e-13)
    assert_allclose(flat(problem.x_star), np.linalg.lstsq(design, target)[0], atol=1e-12)


@pytest.mark.parametrize("x0", [X0, torch.tensor(X0, dtype=torch.float32)], ids=["array", "tensor"])
def test_a_plain_function_is_differentiated_in_float64(softmax, x0):
    matrix, offsets = torch.tensor(A).float(), torch.tensor(B).float()
    problem = nsa_ode.Problem(lambda x: torch.logsumexp(matrix @ x.float() - offsets, 0) + 0.05 * x @ x, x0)
    assert_allclose(problem.grad(X0), softmax_gradient(X0), rtol=1e-14)
    assert_allclose(problem.hvp(X0, [1, -1]), softmax.hvp(X0, [1, -1]), rtol=1e-13)
    assert problem.f_star == pytest.approx(softmax.f_star, abs=1e-14)


def test_a_missing_second_derivative_is_found_by_differences():
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.slope = 3 * x.detach() ** 2
            return x**3

        @staticmethod
        def backward(context, outer):
            return outer * context.slope

    def attention(x):
        tokens = x.reshape(1, 1, 2, 1)
        return nn.functional.scaled_dot_product_attention(tokens, tokens, tokens).sum()

    def spelt_out(x):
        return (torch.outer(x, x).softmax(1) @ x).sum()

    product = lambda f: nsa_ode.Problem(f, torch.tensor(X0), convex=False).hvp(X0, [1, -1])
    assert_allclose(product(lambda x: Cube.apply(x).sum() + x @ x), (6 * X0 + 2) * [1, -1], rtol=1e-9)
    assert_allclose(product(attention), product(spelt_out), rtol=1e-8)


def test_recorded_state_dicts_are_overlaid():
    model = network()
    problem = problems.from_torch(model, misfit)
    history = train(model, optim.Adam(model.parameters(), 0.01), 10)
    compare = partial(nsa_ode.compare, dz.Adam(0.01), problem, keep="scalars", rtol=1e-6)
    recorded, ours = compare(iterates=history).error["adam"], compare(10).error["adam"]
    assert_allclose(recorded, ours, rtol=0, atol=1e-6)
    assert ours.max() > 1e-3  # or the line above would hold of any record


@pytest.mark.parametrize(("rate", "is_noticed"), [(0.01, False), (0.05, True)])
def test_recorded_state_dicts_are_replayed(rate, is_noticed):
    model = network()
    problem = problems.from_torch(model, misfit)
    history = train(model, optim.SGD(model.parameters(), rate), 5)
    notes = nsa_ode.compare(dz.SGD(0.01), problem, iterates=history, flows=[], keep="scalars").notes
    assert ("cannot have made" in "".join(notes)) == is_noticed


@pytest.mark.parametrize(
    "feature", [one for one in cases.FEATURES if one not in cases.MAY_BE_REFUSED], ids=lambda one: one.__name__
)
def test_a_model_is_run_as_pytorch_runs_it(feature):
    assert cases.check_features([feature, cases.gradients_left_over], seed=1) == "agreed"


def test_spectral_norm_runs_in_evaluation_mode():
    assert cases.check_features([cases.spectral_norm, cases.evaluation_mode], seed=1) == "agreed"


@pytest.mark.parametrize(
    ("feature", "message"),
    [
        (cases.alias_of_a_weight, "shares its memory"),
        (cases.shared_memory, "shares its memory"),
        (partial(cases.embedding, max_norm=0.1), "overwrites the parameter table.weight.*max_norm"),
        (cases.spectral_norm, r"spectral norm.*model\.eval"),
        (cases.reentrant_checkpointing, "use_reentrant=False"),
    ],
)
def test_a_model_that_is_no_function_of_its_parameters_is_refused_unharmed(feature, message):
    case = cases.Case(1, [feature], torch.float32)
    before = cases.state_of(case.model)
    with pytest.raises(nsa_ode.InputError, match=message):
        problems.from_torch(case.model, case.loss)
    assert cases.state_of(case.model) == before


@pytest.mark.parametrize(
    "term",
    [lambda bias, late: bias * late, lambda bias, late: (bias - bias.detach()) * late],
    ids=["value", "gradient"],
)
def test_a_memory_that_shows_late_in_the_run_is_refused(term):
    def loss(model):
        model.calls += 1
        return misfit(model) + term(model.bias.sum(), model.calls > 150)

    model = nn.Linear(1, 1)
    model.calls = 0
    problem = problems.from_torch(model, loss)
    dz.iterate(dz.SGD(0.01), problem, 2)
    with pytest.raises(nsa_ode.InputError, match="earlier calls"):
        dz.iterate(dz.SGD(0.01), problem, 200)
    assert model.calls == 0


def test_a_gradient_that_is_no_derivative_is_noted_and_leads_to_no_minimiser():
    def f(x):
        return ((x - x.detach().flip(0) / 2) ** 2).sum()

    x0 = torch.tensor([1.0, 3.0])
    with pytest.raises(nsa_ode.InputError, match=r"detach.*convex=False"):
        nsa_ode.Problem(f, x0)
    with pytest.warns(nsa_ode.AccuracyWarning, match="not the derivative of the loss"):
        problem = nsa_ode.Problem(f, x0, convex=False)
    assert_allclose(problem.grad([1, 3]), [-1, 5], rtol=1e-15)
    assert_allclose(problem.hvp([1, 3], [1, 0]), [2, -1], rtol=1e-8)


def test_torchscript_is_told_to_take_float64_data():
    with pytest.warns(DeprecationWarning):
        model = torch.jit.script(network())
    with pytest.raises(nsa_ode.InputError, match=r"data\.double\(\)"):
        problems.from_torch(model, misfit)
    problem, plain = (problems.from_torch(one, partial(misfit, data=X.double())) for one in (model, network()))
    assert problem.value(plain.x0) == pytest.approx(plain.value(plain.x0), rel=1e-14)


def test_the_problem_keeps_the_model_as_it_was_given():
    model = network(nn.BatchNorm1d(3), nn.Dropout()).eval()
    problem = problems.from_torch(model, lambda _: misfit(model))
    x, expected = problem.x0, misfit(deepcopy(model).double(), X.double()).item()
    train(model.train(), optim.SGD(model.parameters(), 0.1), 2)
    model[0].requires_grad_(False)
    nn.utils.parametrizations.weight_norm(model[3])
    before = cases.state_of(model)
    with torch.inference_mode():
        assert problem.value(x) == pytest.approx(expected, rel=1e-14)
        assert problem.grad(x)["0.bias"].any()
    assert pickle.loads(pickle.dumps(problem)).value(x) == pytest.approx(expected, rel=1e-14)
    assert cases.state_of(model) == before


def run(model, data):
    return model(data)[0].sum()


@pytest.mark.skipif(
    sys.version_info[:2] != (3, 11) or not torch.__version__.startswith("2.13."),
    reason="a digest covers Python's bytecode and the attributes of PyTorch's modules",
)
@pytest.mark.parametrize(("kind", "digest"), [(nn.Linear, "2882d78ffc45734d"), (nn.GRU, "c2ec619382edbc23")])
def test_a_model_has_the_digest_by_which_the_sweep_stores_of_release_0_2_know_it(kind, digest):
    model = kind(1, 1)
    for weights in model.parameters():
        nn.init.constant_(weights, 0.5)
    problem = problems.from_torch(model, partial(run, data=torch.ones(2, 1)))
    assert problem.digests()["objective"].startswith(digest)


def test_threads_take_turns_with_the_model():
    problem = problems.from_torch(network(), misfit)
    points = [{name: scale * weights for name, weights in problem.x0.items()} for scale in range(40)]
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(problem.value, points)) == list(map(problem.value, points))


def test_kinks_are_pointed_out():
    with pytest.warns(nsa_ode.AccuracyWarning, match=r"kinks \(Relu\).*rtol=1e-4"):
        problems.from_torch(network(nn.ReLU()), misfit)


@pytest.mark.parametrize(
    ("model", "loss", "message"),
    [
        (network(nn.Dropout()), misfit, "model.eval"),
        (network(), lambda model: misfit(model).item(), "without .item"),
        (network(), lambda model: model(X), "mean or sum"),
        (network(), lambda model: misfit(OUTSIDE), "not a model from outside"),
        (network(), lambda output, target: 0, "model"),
        (network().requires_grad_(False), misfit, "Unfreeze"),
        (misfit, misfit, "torch.nn.Module"),
        (nn.LazyLinear(1), misfit, "Run it once"),
    ],
)
def test_bad_input(model, loss, message):
    with pytest.raises(nsa_ode.InputError, match=message):
        dz.iterate(dz.SGD(0.1), problems.from_torch(model, loss), 1)
