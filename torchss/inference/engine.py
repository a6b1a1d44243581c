"""θ̂ = θ₀ − H⁻¹ mean(g(θ₀)), for any scores."""

from collections.abc import Sequence

from torchss.inference.joint import Joint
from torchss.inference.passes import full_pass
from torchss.inference.system import ScoreSystem
from torchss.inference.variance import sandwich
from torchss.runtime.execution import Runtime


def one_step(systems: Sequence[ScoreSystem], steps: int | None, runtime: Runtime) -> dict[ScoreSystem, Joint]:
    """Only the last step sees every row. Those before it, by default until they settle, use the pilot rows."""
    unsettled = [system for system in systems if steps is not None or not system.steps_are_cheap]
    for system in systems:
        if system not in unsettled:
            system.converge()
        for _ in range((steps or 1) - 1):
            pilot = system.pilot_sums()
            system.step(pilot, system.jacobians(pilot))
            system.refit(runtime)

    sums = dict(zip(systems, full_pass(systems, runtime), strict=True))
    jacobians = {system: system.jacobians(sums[system]) for system in systems}
    for system in systems:
        system.step(sums[system], jacobians[system])
    # A settled system has hardly moved, so the same pass serves for its variance.
    sums.update(zip(unsettled, full_pass(unsettled, runtime), strict=True))
    return {system: sandwich(system, sums[system], jacobians[system]) for system in systems}
