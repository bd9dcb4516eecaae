import os
from importlib.metadata import version

import matplotlib
import pytest
from support.samples import softmax_problem

matplotlib.use("Agg")

# Compiling is most of the suite's time, and these halve it. XLA aborts on a flag that it does not know.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
        "--xla_cpu_parallel_codegen_split_count=1",
    )


@pytest.fixture(scope="session")
def softmax():
    return softmax_problem()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
