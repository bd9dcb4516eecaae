"""The readers with plain keywords, as `problems.load` takes them."""

from dataclasses import fields

from nsa_ode.io.tabular import dataset
from nsa_ode.io.tabular.dataset import read_table
from nsa_ode.io.tabular.table import Dialect


def read_dataset(source, binary=False, **options):
    dialect = Dialect(**{field.name: options.pop(field.name) for field in fields(Dialect) if field.name in options})
    return dataset.read_dataset(source, dataset.Selection(**options), dialect, binary=binary)


def read_matrix(source):
    return read_table(source).matrix()
