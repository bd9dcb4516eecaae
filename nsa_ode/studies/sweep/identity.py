"""What tells one sweep from another: everything that its numbers can depend on."""

import hashlib
from dataclasses import MISSING, asdict, dataclass, fields
from typing import Any

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.fingerprint import fingerprint
from nsa_ode.studies.sweep import probes
from nsa_ode.studies.sweep.job import Job, Swept

DYNAMICS = "flow or method"
Settings = dict[str, Any]  # by the words that a refusal uses, each as JSON keeps it


@dataclass(frozen=True)
class Identity:
    """The plain `settings`, `digests` of the data and the functions, and `probes` of what those return."""

    settings: Settings
    digests: dict[str, str]
    probes: probes.Probes

    @classmethod
    def of(cls, job: Job) -> "Identity":
        digests = digests_of(job)  # first, since a probe may move a counter that a function holds
        return cls(settings_of(job), digests, probes.probes_of(job))

    def differences(self, stored: "Identity", base: Swept) -> list[str]:
        """In what this sweep, of `base`, differs from a stored one."""
        names = different_settings(self.settings, stored.settings, base)
        names += different_digests(self.digests, stored.digests)
        return names or probes.differences(self.probes, stored.probes)

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


def settings_of(job: Job) -> Settings:
    return {
        DYNAMICS: [job.base.describe().name, _plain_parameters(job)],
        "grid": [[name, _digest(values)] for name, values in job.grid.axes.items()],
        "times or steps": _digest(job.clock),
        "start": _digest(job.problem.objective().x0),
        "backend": [job.settings.backend, job.settings.solver],
        "tolerances": [job.settings.rtol, job.settings.atol],
        "max_step": job.settings.max_step,
        "keep": job.keep,
    }


def different_settings(ours: Settings, stored: Settings, base: Swept) -> list[str]:
    """The names of those that differ. A parameter that came after the store was written had its default there."""
    stored_name, stored_parameters = stored[DYNAMICS]
    _, our_parameters = ours[DYNAMICS]
    defaults = {
        parameter.name: parameter.default
        for parameter in fields(base)
        if parameter.name in our_parameters and parameter.default is not MISSING
    }
    stored = stored | {DYNAMICS: [stored_name, defaults | stored_parameters]}
    return [name for name, value in ours.items() if stored.get(name) != value]


def digests_of(job: Job) -> dict[str, str]:
    """Digests of the problem, and of all that the flow or the method holds beside its plain parameters."""
    plain = {name for name in _plain_parameters(job) if isinstance(getattr(job.base, name, None), int | float | str)}
    held = {
        name: value
        for name, value in sorted(vars(job.base).items())
        if name not in plain and name not in job.grid.axes and value is not None
    }
    digests = {f"the problem's {part}": digest for part, digest in job.problem.digests().items()}
    return digests | {"a function or what it holds": fingerprint([type(job.base), held])}


def different_digests(ours: dict[str, str], theirs: dict[str, str]) -> list[str]:
    return [name for name in ours | theirs if ours.get(name) != theirs.get(name)]


def _plain_parameters(job: Job) -> dict[str, Any]:
    return {name: value for name, value in job.base.describe().parameters.items() if name not in job.grid.axes}


def _digest(values: Array) -> str:
    """As the stores of every release have it."""
    return hashlib.sha256(np.ascontiguousarray(values, dtype=float).tobytes()).hexdigest()
