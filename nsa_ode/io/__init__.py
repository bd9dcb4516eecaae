"""Files: saved results here, and the readers of data in `tabular`. This layer knows records and arrays only."""

from nsa_ode.io.files import atomically
from nsa_ode.io.result import Record, Result

__all__ = ["Record", "Result", "atomically"]
