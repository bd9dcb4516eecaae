"""`certify` and `find_energy`: a proof that an energy never rises, or a function on which it does."""

from nsa_ode.studies.certify.certify import certify
from nsa_ode.studies.certify.find_energy import FoundEnergy, find_energy
from nsa_ode.studies.certify.proof import Proof

__all__ = ["FoundEnergy", "Proof", "certify", "find_energy"]
