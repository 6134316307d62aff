"""The `.sol` file in which a solver hands its answer back to AMPL, Pyomo or JuMP."""

import numpy as np

from gpso_jax.algebraic.nl.model import Model


def solution_text(model: Model, x: np.ndarray, message: str, code: int) -> str:
    """A text `.sol` file with a value for every variable and no multipliers.

    Args:
        model: The model that was solved.
        x: The values, in the model's order.
        message: Shown to the user. A blank line would end it, so those are dropped.
        code: AMPL's `solve_result_num`.
    """
    count = int(model.options[0]) if model.options and model.options[0].isdigit() else 0
    options, rest = model.options[1 : 1 + count], model.options[1 + count :]
    # A second option of 3 announces a tolerance, which counts double and follows the sizes.
    tolerance = rest[:1] if options[1:2] == ("3",) else ()
    lines = [
        *filter(str.strip, message.splitlines()),
        "",
        "Options",
        len(options) + 2 * len(tolerance),
        *options,
        len(model.rows),
        0,
        len(x),
        len(x),
        *tolerance,
        *map(repr, x.tolist()),
        f"objno 0 {code}",
    ]
    return "".join(f"{line}\n" for line in lines)
