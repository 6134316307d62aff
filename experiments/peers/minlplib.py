"""Peers for `.nl` files. A run is a whole process, so this imports nothing that it can spare.

Its arguments are the peer's name, the file, the time limit in seconds and the seed.
"""

import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

TOLERANCE = 1e-6
"""How far a feasible point may miss a constraint, a bound or a whole number."""
MODULES = {"scip": "pyscipopt", "scipy": "scipy"}


def solve_with_scip(path, seconds, seed):
    import pyscipopt

    with tempfile.TemporaryDirectory() as folder, path.open("rb") as file:
        size = int(file.readlines()[1].split()[0])
        copy = Path(shutil.copyfile(path, Path(folder, "model.nl")))
        # SCIP reorders variables, so name each after its place in the file.
        copy.with_suffix(".col").write_text("".join(f"v{index}\n" for index in range(size)))
        model = pyscipopt.Model()
        model.hideOutput()
        model.readProblem(str(copy))
    model.setParams({"limits/time": seconds, "randomization/randomseedshift": seed})
    model.optimize()
    answer = {"feasible": model.getNSols() > 0, "status": model.getStatus()}
    if answer["feasible"]:
        values = {variable.name: model.getVal(variable) for variable in model.getVars()}
        answer["x"] = [values[f"v{index}"] for index in range(size)]
    return answer


def solve_with_scipy(path, seconds, seed):
    """Differential evolution, given our compiled functions, tightened bounds and starting box."""
    deadline = time.monotonic() + seconds
    import jax
    import numpy as np
    from scipy import optimize

    import gpso_jax as gpso

    jax.config.update("jax_enable_x64", True)
    problem = gpso.read_nl(path)
    space, sign = problem.space, -1 if problem.maximize else 1
    population = 15 * space.size

    @jax.jit
    def compiled(positions):
        x = space.decode(positions)
        value, ineq, eq = problem.fun(x, *problem.args)
        return x, jax.numpy.concatenate([sign * value[:, None], ineq, eq], axis=1)

    def outputs(columns):
        points = columns.T.reshape(-1, space.size)
        padded = np.resize(points, (population, space.size))  # One shape, so one compilation.
        found = np.nan_to_num(np.asarray(compiled(padded)[1]), nan=1e30, posinf=1e30, neginf=1e30)
        return found[: len(points)].T if columns.ndim == 2 else found[0]

    lower = [-np.inf] * len(problem.ineq_names) + [-0.9 * TOLERANCE] * len(problem.eq_names)
    rows = optimize.NonlinearConstraint(lambda x: outputs(x)[1:], lower, 0.9 * TOLERANCE)
    result = optimize.differential_evolution(
        lambda x: outputs(x)[0],
        np.clip(space.start_box, space.lower, space.upper).T,
        constraints=[rows] if lower else (),
        integrality=space.integer,
        maxiter=100_000 // population,
        tol=0,
        vectorized=True,
        updating="deferred",
        callback=lambda intermediate_result: time.monotonic() > deadline,
        seed=seed,
    )
    x = compiled(np.resize(result.x, (population, space.size)))[0][0]
    return {"x": x.tolist(), "feasible": bool(result.get("maxcv", 0) <= 0), "status": "ended"}


if __name__ == "__main__":
    name, file, time_limit, seed = sys.argv[1:]
    solve = {"scip": solve_with_scip, "scipy": solve_with_scipy}[name]
    print(json.dumps(solve(Path(file), float(time_limit), int(seed))))
