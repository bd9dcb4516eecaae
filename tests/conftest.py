import matplotlib
import pytest
from samples import softmax_problem

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def softmax():
    return softmax_problem()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
