"""The last check on a number before it goes to a clock."""

import math

from clockchoir.site.catalog import ClockModel


def check_steer(frequency: float, present_steps: int | None, model: ClockModel) -> int:
    """Returns the steer as a whole number of the model's steps, or raises `ValueError`."""
    if not math.isfinite(frequency) or abs(frequency) >= model.steer_range + model.steer_step / 2:
        raise ValueError(f"a steer of {frequency:g} is outside the clock's range of ±{model.steer_range:g}")
    steps = round(frequency / model.steer_step)
    if present_steps is not None and abs(steps - present_steps) > round(
        model.max_steer_change / model.steer_step
    ):
        raise ValueError(
            f"a steer of {frequency:g} is more than {model.max_steer_change:g} "
            f"from the present {present_steps * model.steer_step:g}"
        )
    return steps
