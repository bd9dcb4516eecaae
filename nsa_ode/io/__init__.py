"""Results as files and as labelled arrays. This layer knows records and arrays, not what they mean."""

from nsa_ode.io.files import atomically
from nsa_ode.io.result import Record, Result

__all__ = ["Record", "Result", "atomically"]
