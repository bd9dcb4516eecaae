"""Results as files and as labelled arrays. This layer knows records and arrays, not what they mean."""

from nsa_ode.storage.files import atomically
from nsa_ode.storage.result import Result
from nsa_ode.storage.tree import Record

__all__ = ["Record", "Result", "atomically"]
