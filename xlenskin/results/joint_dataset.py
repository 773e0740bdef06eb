"""A joint fit as a DataTree: what its observations share at the root, and a child for each."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..core.parameters import Prior
from ..evidence.problem import STRENGTH
from ..fitting.stages import Inference
from ..model.model import declarations
from . import diagnostics
from .draws import parameter_draws
from .following import Following
from .joint import as_tree, shared_part
from .joint_checks import joint_warnings
from .likelihood import Evidence
from .outcome import Outcome
from .stored import priors_to_json
from .table import parameter_table

OF_THE_WHOLE = ("not_converged", "on_bound")


def joint_tree(inference: Inference, outcomes: Sequence[Outcome], fits: Sequence[xr.Dataset]) -> xr.DataTree:
    system, point, model = inference.system, inference.mixture.point, inference.system.model
    start, strengths = dict(system.values), dict[str, tuple[float, float]]()
    for tie, state, outcome in zip(system.ties, system.states, outcomes, strict=True):
        start |= {tie.names[name]: (state.values | state.start)[name] for name in tie.own}
        strengths |= {
            tie.names[name]: (state.values[name], error) for name, error in outcome.strength_errors.items()
        }
    drawn = parameter_draws(
        inference.mixture, declarations(model), system.priors, lambda x: point.values | point.space.decode(x)
    )
    table = parameter_table(model, system.priors, drawn, outcomes[0].draws["mass_sheet"], strengths, start)

    bound = diagnostics.bound_parameters(system.values, declarations(model), system.priors)
    bound = [
        name for name in bound if not name.endswith("_disk_flattening")
    ]  # the thinnest disc is as good as any
    found = joint_warnings(inference) + diagnostics.convergence_warnings(
        inference.converged, bound, system.values
    )
    for tie, fit in zip(system.ties, fits, strict=True):
        own = (one for one in diagnostics.diagnostics_of(fit) if one.code not in OF_THE_WHOLE)
        found += [one._replace(message=f"{tie.name}: " * (len(fits) > 1) + one.message) for one in own]

    parts, held = [Following(one.free) for one in outcomes], [one.state.values for one in outcomes]
    evidence = Evidence.of(system.ties, parts, held, [one.nuisance_prior for one in outcomes])
    counts = [state.problem.data.count for state in system.states]
    root = shared_part(fits[0]).assign(table).set_coords("unit")
    root = root.assign(
        log_evidence=evidence.log_evidence({}),
        reduced_chi_square=np.average([fit["reduced_chi_square"].item() for fit in fits], weights=counts),
    ).assign_attrs(
        converged=int(inference.converged),
        on_bound=" ".join(bound),
        priors=priors_to_json(system.priors | dict.fromkeys(strengths, Prior(*STRENGTH.usual))),
    )
    return as_tree(diagnostics.with_diagnostics(root, found), system.ties, fits)
