"""Reading the checkpoints of earlier formats. Each is brought to the form of today's."""

import base64
import json
import re
from ast import literal_eval
from typing import Any

import numpy as np

from gpso_jax.problem.problem import Problem
from gpso_jax.storage.identity import sense_of

_POPULATION = re.compile(r"(?<=\.)(swarm|memory)(\..*)?$")


def format_1_name(name: str) -> str:
    """The name that format 1 had for one of today's arrays. It had one population, at the top."""
    found = _POPULATION.search(name)
    return found[0] if found else name


def migrate(
    header: dict[str, Any], arrays: dict[str, Any], journal: list[bytes], problem: Problem
) -> list[bytes]:
    """Rewrite the header and arrays of format 1 or 2. Gives the journal's lines in today's form."""
    identity = header["identity"]
    header["population"] = identity.pop("population", None)
    header["room"] = header.get("room") or header["counts"]
    header["steps_without_trial"] = header.get("idle", 0)
    arrays["state.starts_left"] = np.int32(0)
    # The calls of a step that was cut off had not been counted, like those of the journal.
    counted, later = (
        [trial for line in bytes(arrays.pop(name, b"")).splitlines() for trial in _trials(line)]
        for name in ("calls", "later_calls")
    )
    later += [trial for line in journal for trial in _trials(line)]
    number = header["evaluations"] - sum(trial["number"] for trial in counted)
    for trial in (*counted, *later):
        number += trial["number"]
        trial["number"] *= number
    if "state.archive.rank" in arrays:
        _migrate_front(header, arrays, [*counted, *later], problem)
    arrays["trials"] = np.frombuffer(b"\n".join(map(_line, counted)), np.uint8)
    return list(map(_line, later))


def _trials(line: bytes) -> list[dict[str, Any]]:
    """The trials of a call of format 2. Their `number` is 1 if they were evaluated, else 0."""
    call, trials = json.loads(line), []
    numbers, shapes = np.frombuffer(base64.b64decode(call["numbers"]), "<f8"), call["shapes"]
    parts = np.split(numbers, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    vectors, allowed, kept, *answer = map(np.reshape, parts, shapes)
    for row, index in enumerate(np.cumsum(allowed > 0) - 1):
        trial = {"number": int(allowed[row]), "vector": vectors[row].tolist(), "seed": call["seed"]}
        trial |= {"kept": kept[row].tolist(), "outputs": None, "failure": None, "seconds": None}
        if allowed[row]:
            seconds = call["seconds"]
            trial["seconds"] = (
                seconds[index] if isinstance(seconds, list) else seconds / allowed.sum()
            )
            trial["outputs"] = [part[index].tolist() for part in answer] or None
            trial |= {"failure": call["failure"], "info": call["info"] and call["info"][index]}
        trials.append(trial)
    return trials


def _line(trial: dict[str, Any]) -> bytes:
    return json.dumps(trial).encode()


def _migrate_front(
    header: dict[str, Any], arrays: dict[str, Any], trials: list[dict[str, Any]], problem: Problem
) -> None:
    """Format 2 carried each objective f as the inequalities min(f, 0) and min(−f, 0).

    A host function had room for five objectives, and their number stood in place of the value.
    """
    for name in [name for name in arrays if name.startswith("state.archive.")]:
        arrays[name.removeprefix("state.")] = arrays.pop(name)
    identity, room = header["identity"], arrays["archive.points.costs"].shape[1]
    seen = int(arrays["state.objectives"][1])
    count = header["objectives"] = seen or (problem.objectives and problem.objectives.count)
    maximize = literal_eval(literal_eval(identity["algorithm"])["maximize"])[: count or 2]
    identity |= {"algorithm": "None", "sense (minimise or maximise)": sense_of(maximize)}
    for holder, name in ((header, "counts"), (header, "room"), (identity, _CONSTRAINTS)):
        if holder.get(name):
            holder[name] = [max(holder[name][0] - 2 * room, 0), holder[name][1]]
    for name in ("archive.points.costs", "archive.ideal", "archive.span"):
        arrays[name] = arrays[name][..., : len(maximize)]
    cost = arrays["archive.points.score.cost"]  # A feasible point's was the number of objectives.
    arrays["archive.points.score.cost"] = np.where(
        arrays["archive.points.score.excess"] < np.inf, 0, cost
    )
    if room != len(maximize):
        for name in [name for name in arrays if name.startswith("state.searches.")]:
            del arrays[name]

    signs, by_costs = np.where(maximize, -1, 1), {}
    for trial in filter(lambda trial: trial["outputs"], trials):
        value, ineq, eq = trial["outputs"]
        values = np.subtract(ineq[:room], ineq[room : 2 * room])[: len(maximize)].tolist()
        trial["outputs"] = [values if np.isfinite(value) else [np.nan], ineq[2 * room :], eq]
        if np.isfinite(value):
            by_costs[tuple(values * signs)] = trial
    # The archive kept neither vectors nor constraints. Only the calls can give the constraints.
    position = arrays["archive.points.position"]
    vectors = np.array(problem.space.decode(position))
    constraints = np.full((len(position), sum(header["room"])), np.nan, position.dtype)
    for row, costs in enumerate(arrays["archive.points.costs"]):
        trial = by_costs.get(tuple(costs), {})
        if trial and np.allclose(trial["vector"], vectors[row], rtol=1e-12, atol=0):
            vectors[row], given = trial["vector"], trial["outputs"][1] + trial["outputs"][2]
            constraints[row] = given if len(given) == constraints.shape[1] else np.nan
    arrays |= {"archive.points.vector": vectors, "archive.points.constraints": constraints}


_CONSTRAINTS = "problem shape (the constraints)"
