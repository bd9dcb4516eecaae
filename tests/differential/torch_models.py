"""Random PyTorch models: `from_torch` must agree with autograd and `torch.optim.SGD` on the model itself, or refuse.

Each case is built twice from its seed. One is handed to `from_torch`. Its twin is built in float64, from the same
numbers, and is run by PyTorch alone.
"""

import random
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

import discretizations as dz
import nsa_ode

WIDTH, ROWS, STEPS, RATE = 2, 5, 4, 0.05
TOLERANCE = 1e-10  # both sides work in float64


class Network(nn.Module):
    """Three layers. Features replace its parts, and add stages between the first layer and the second."""

    def __init__(self):
        super().__init__()
        self.first, self.second, self.last = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 1)
        self.stages = []

    def forward(self, data):
        hidden = self.first(data).tanh()
        for stage in self.stages:
            hidden = stage(hidden)
        return self.last(self.second(hidden).sin())


class Case:
    """A model, its data and the terms of its loss. Every number is a float32, whatever dtype holds it."""

    def __init__(self, seed, features, dtype):
        self.dtype, self.numbers = dtype, np.random.default_rng(seed)
        self.model = self.filled(Network())
        self.data, self.target = self.tensor(ROWS, WIDTH), self.tensor(ROWS, 1)
        self.terms = []
        for feature in features:
            feature(self)

    def tensor(self, *shape):
        return torch.from_numpy(self.numbers.uniform(-1, 1, shape)).float().to(self.dtype)

    def filled(self, module):
        for weights in module.to(self.dtype).parameters():
            weights.data = self.tensor(*weights.shape)
        return module

    def add(self, name, module):
        """Register a module, and run it as a stage."""
        self.model.add_module(name, module)
        self.model.stages.append(module)

    def loss(self, model):
        return ((model(self.data) - self.target) ** 2).mean() + sum(term(model) for term in self.terms)


def tied_weights(case):
    case.model.second.bias = case.model.first.bias


def weights_in_a_list(case):
    case.model.decayed = [case.model.first.weight, case.model.last.weight]
    case.terms.append(lambda model: sum((weights**2).sum() for weights in model.decayed))


def weights_in_a_closure(case):
    weights = case.model.last.weight
    case.terms.append(lambda model: weights.cos().sum())


def outer_model(case):
    outer = case.model
    case.terms.append(lambda model: (outer.last(case.data) ** 2).mean())


def lambda_in_the_model(case):
    model = case.model
    model.inner = case.filled(nn.Linear(WIDTH, WIDTH))
    model.stages.append(lambda hidden: model.inner(hidden).tanh())


def alias_of_a_weight(case):
    alias = case.model.last.weight.detach()
    case.terms.append(lambda model: (alias * model.last.bias).sum())


def shared_memory(case):
    case.model.twin = nn.Parameter(case.model.last.weight.data)
    case.terms.append(lambda model: (model.twin**2).sum())


def embedding(case, **options):
    case.model.table = case.filled(nn.Embedding(4, WIDTH, **options))
    tokens = torch.arange(ROWS) % 4
    case.model.stages.append(lambda hidden, table=case.model.table: hidden + table(tokens))


def padded_embedding(case):
    embedding(case, padding_idx=0)


def sparse_embedding(case):
    embedding(case, sparse=True)


def bounded_embedding(case):
    embedding(case, max_norm=float(case.numbers.choice([0.3, 1.1, 100])))


def spectral_norm(case):
    layer = parametrizations.spectral_norm(case.filled(nn.Linear(WIDTH, WIDTH)))
    for vector in layer.buffers():
        vector.copy_(case.tensor(WIDTH))
    case.add("spectral", layer)


def weight_norm(case):
    apply = [parametrizations.weight_norm, nn.utils.weight_norm][case.numbers.integers(2)]
    case.add("normed", case.filled(apply(nn.Linear(WIDTH, WIDTH))))


def pruning(case):
    case.add("pruned", prune.l1_unstructured(case.filled(nn.Linear(WIDTH, WIDTH)), "weight", amount=1))


def batch_norm(case):
    case.add("batch_norm", case.filled(nn.BatchNorm1d(WIDTH)))


def dropout(case):
    case.add("dropout", nn.Dropout(0.3))


def recurrent_layer(case):
    case.model.recurrent = case.filled(nn.GRU(WIDTH, WIDTH))
    case.terms.append(lambda model: model.recurrent(case.data)[0].mean())


def frozen_parameter(case):
    case.model.second.weight.requires_grad_(False)


def unused_parameter(case):
    case.model.unused = nn.Parameter(case.tensor(2))


def decay_of_trainable_weights(case):
    case.terms.append(lambda model: sum((w**2).sum() for w in model.parameters() if w.requires_grad) / 10)


def detached_target(case):
    case.terms.append(lambda model: ((model.first(case.data) - model.last(case.data).detach()) ** 2).mean())


def gradient_hook(case):
    case.model.last.weight.register_hook(lambda gradient: gradient / 2)


def kept_activation(case):
    model = case.model
    model.first.register_forward_hook(lambda layer, inputs, output: setattr(model, "kept", output))
    model.first(case.data)
    case.terms.append(lambda model: (model.kept**2).mean())


def activation_in_a_shared_dict(case):
    store = case.model.store = {}
    case.model.first.register_forward_hook(lambda layer, inputs, output: store.update(hidden=output))
    case.terms.append(lambda model: store["hidden"].cos().mean())


def warm_up(case):
    """A term that sets in at a later call."""
    case.model.schedule = SimpleNamespace(calls=0, start=int(case.numbers.choice([2, 5, 10**9])))

    def term(model):
        model.schedule.calls += 1
        return model.last.bias.sum() * (model.schedule.calls > model.schedule.start)

    case.terms.append(term)


def checkpointing(case, reentrant=False):
    data = case.tensor(ROWS, WIDTH).requires_grad_(reentrant)
    case.terms.append(lambda model: checkpoint(lambda x: model.last(x).sin(), data, use_reentrant=reentrant).mean())


def reentrant_checkpointing(case):
    checkpointing(case, reentrant=True)


def torchscript(case):
    case.add("scripted", torch.jit.script(case.filled(nn.Linear(WIDTH, WIDTH))))


def inference_data(case):
    with torch.inference_mode():
        data = case.tensor(ROWS, WIDTH).clone()
    usable = data.clone() if case.dtype is torch.float64 else data  # PyTorch itself needs the clone
    case.terms.append(lambda model: model.last(usable).cos().mean())


def slope_at_the_data(case):
    points = case.tensor(ROWS, WIDTH).requires_grad_()

    def term(model):
        (slope,) = torch.autograd.grad(model.last(points).tanh().sum(), points, create_graph=True)
        return (slope**2).mean()

    case.terms.append(term)


def evaluation_mode(case):
    case.model.eval()


def gradients_left_over(case):
    for weights in case.model.parameters():
        weights.grad = torch.ones_like(weights)


# Only a case with one of these may be refused.
MAY_BE_REFUSED = [
    *(alias_of_a_weight, shared_memory, bounded_embedding, spectral_norm),
    *(dropout, warm_up, reentrant_checkpointing),
]
FEATURES = [
    *(tied_weights, weights_in_a_list, weights_in_a_closure, outer_model, lambda_in_the_model),
    *(padded_embedding, sparse_embedding, weight_norm, pruning, batch_norm, recurrent_layer, torchscript),
    *(unused_parameter, decay_of_trainable_weights, detached_target, gradient_hook, frozen_parameter),
    *(kept_activation, activation_in_a_shared_dict, inference_data, slope_at_the_data, checkpointing),
    *MAY_BE_REFUSED,
]
EMBEDDINGS = {padded_embedding, sparse_embedding, bounded_embedding}


def draw_features(seed):
    choices = random.Random(seed)
    features = choices.sample(FEATURES, choices.randint(1, 3))
    for extra in [feature for feature in features if feature in EMBEDDINGS][1:]:  # they would share one name
        features.remove(extra)
    return features + [feature for feature in (evaluation_mode, gradients_left_over) if choices.random() < 0.4]


def state_of(model):
    """All that an evaluation might spoil, in a form that == compares."""

    def numbers(tensor):
        return None if tensor is None else (tensor.dtype, tensor.data_ptr(), tensor.tolist())

    tensors = dict(model.named_parameters()) | dict(model.named_buffers())
    return {
        "tensors": {name: (id(t), numbers(t), numbers(t.grad), t.requires_grad) for name, t in tensors.items()},
        "attributes": [{name: id(value) for name, value in vars(module).items()} for module in model.modules()],
        "modes": [module.training for module in model.modules()],
        "records": (list(getattr(model, "store", ())), repr(getattr(model, "schedule", None))),
        "generator": torch.get_rng_state().numpy().tobytes(),
    }


def by_pytorch(case, offsets):
    """The iterates of SGD, and then values and gradients at the start plus each offset."""
    weights = {name: w for name, w in case.model.named_parameters() if w.requires_grad}
    optimiser = torch.optim.SGD(weights.values(), lr=RATE)

    def flat(tensors):
        return np.concatenate([tensor.detach().to_dense().numpy().ravel() for tensor in tensors])

    def evaluate():
        optimiser.zero_grad()
        value = case.loss(case.model)
        value.backward()
        return [value.item(), *flat(torch.zeros_like(w) if w.grad is None else w.grad for w in weights.values())]

    start, iterates = {name: w.detach().clone() for name, w in weights.items()}, [flat(weights.values())]
    for _ in range(STEPS):
        evaluate()
        optimiser.step()
        iterates.append(flat(weights.values()))
    results = []
    for offset in offsets:
        for name, w in weights.items():
            w.data.copy_(start[name] + offset(name, w.shape))
        results.append(evaluate())
    return np.array(iterates), np.array(results)


def descend(problem, through_iterate):
    """The iterates of gradient descent, by name. `iterate` first finds L, which costs more than the rest of a case."""
    if through_iterate:
        return dz.iterate(dz.GradientDescent(RATE), problem, STEPS).x
    points = [problem.x0]
    for _ in range(STEPS):
        points.append({name: points[-1][name] - RATE * slope for name, slope in problem.grad(points[-1]).items()})
    return {name: np.array([point[name] for point in points]) for name in problem.x0}


def by_from_torch(case, offsets, through_iterate):
    problem = nsa_ode.problems.from_torch(case.model, case.loss)
    iterates = descend(problem, through_iterate)
    results = []
    for offset in offsets:
        x = {name: start + offset(name, np.shape(start)).numpy() for name, start in problem.x0.items()}
        results.append([problem.value(x), *np.concatenate([np.ravel(part) for part in problem.grad(x).values()])])
    return np.hstack([part.reshape(STEPS + 1, -1) for part in iterates.values()]), np.array(results)


def offset_of(size, name, shape):
    return torch.from_numpy(size * np.random.default_rng(list(name.encode())).normal(size=shape))


def check(seed: int) -> str:
    return check_features(draw_features(seed), seed)


def check_features(features, seed):
    label = f"seed {seed} ({', '.join(feature.__name__ for feature in features)})"
    offsets = [partial(offset_of, size) for size in (0.0, 0.1, -1.0)]
    with warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        case = Case(seed, features, torch.float64 if seed % 4 == 0 else torch.float32)
        before, found = state_of(case.model), None
        try:
            found = by_from_torch(case, offsets, through_iterate=seed % 11 == 0)
        except (nsa_ode.InputError, nsa_ode.RunError) as refusal:
            assert set(features) & set(MAY_BE_REFUSED), f"{label} is refused for no cause: {refusal}"
        except Exception as error:
            raise AssertionError(f"{label} raises {error!r}") from error
        after = state_of(case.model)
        for part in before:
            assert after[part] == before[part], f"{label} leaves the model's {part} changed"
        if found is None:
            return "refused"
        expected = by_pytorch(Case(seed, features, torch.float64), offsets)
    for what, ours, theirs in zip(("iterates", "values and gradients"), found, expected, strict=True):
        error = abs(ours - theirs).max() / abs(theirs).max()
        assert error <= TOLERANCE, f"{label}: the {what} differ from PyTorch's by {error:.2g} of their size"
    return "agreed"
