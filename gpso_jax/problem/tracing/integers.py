"""Integer arithmetic that does not wrap around.

JAX computes (n − 1000)² in the 32 bits of n, where it is negative from n = 47,341 on. So a program
that adds or multiplies integers is run again with a float beside each such result. Wherever an
integer is compared or becomes a float, the float tells how often it has wrapped. Results that fit
are the same to the last bit, and the compiler drops the floats that nothing reads.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.pytree import USE_64_BITS, float_type
from gpso_jax.problem.tracing.programs import equations, inner_programs

_ALL, _FIRST, _TWO = slice(None), slice(1), slice(2)
_MODULAR = {
    *("add", "sub", "mul", "neg", "square", "integer_pow", "dot_general"),
    *("reduce_sum", "reduce_prod", "cumsum", "cumprod"),
}
"""These can overflow, but stay right modulo 2³²."""
_MOVING = (
    dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice"), _FIRST)
    | dict.fromkeys(("gather", "dynamic_slice", "split", "unstack", "tile", "copy"), _FIRST)
    | {"concatenate": _ALL, "stack": _ALL, "pad": _TWO, "dynamic_update_slice": _TWO}
    | {"select_n": slice(1, None), "stop_gradient": _FIRST, "scatter": slice(0, 3, 2)}
)
"""These only move numbers. Each maps to those of its operands that are not indices."""
_ORDERING = {"abs", "sign", "max", "min", "clamp", "div", "rem"}
_EXTREMES = {"reduce_max", "reduce_min", "cummax", "cummin"}
_COMPARING = {"eq", "ne", "lt", "le", "gt", "ge"}
_UNFOLLOWED = ("top_k", "scatter", "reduce_window", "conv_general")
"""How the names of operations begin that need true values and are not followed."""
_POWER_BITS = 6
"""`jnp.power` squares an integer this many times, and ignores the exponent's other bits."""


class Wide(NamedTuple):
    """An integer array that may have wrapped."""

    whole: Any
    near: Any
    """The true values, rounded."""
    lost: Any
    """NaN where `whole` is not even right modulo 2³², and else 0; None if it is everywhere."""

    @classmethod
    def of(cls, value: Any) -> "Wide":
        """Any integer array in this form."""
        return value if isinstance(value, Wide) else cls(value, _float(value), None)

    def filled(self) -> "Wide":
        """The same, with an array for `lost`."""
        return self._replace(lost=jnp.zeros_like(self.near)) if self.lost is None else self

    def true(self) -> Any:
        """The true values as floats, which are those of `whole` if that has not wrapped."""
        period, whole = 2.0 ** (8 * jnp.result_type(self.whole).itemsize), _float(self.whole)
        value = whole + period * jnp.round((self.near - whole) / period)
        return value if self.lost is None else jnp.where(jnp.isnan(self.lost), self.near, value)

    def wrong(self) -> Any:
        """Where `whole` is not the true value."""
        return self.true() != _float(self.whole)


def without_wrapping(program: Any) -> Any:
    """A closed jaxpr with float outputs, with its integers made safe."""
    if _can_overflow(program):
        # JAX does not promise to keep the form of its programs.
        with suppress(AttributeError, KeyError, TypeError):
            return jax.make_jaxpr(lambda *inputs: _run(program, inputs))(*program.in_avals)
        _warn_of_wrapping("the functions")
    return program


def _warn_of_wrapping(place: str) -> None:
    if float_type() == np.float32:
        message = f"Integers in {place} wrap if they pass 2**31. If they can, {USE_64_BITS}."
        warnings.warn(message, stacklevel=callers_level())


def _is_integer(variable: Any) -> bool:
    # Unsigned integers are left to wrap, as hashes and random numbers want them to.
    return getattr(variable.aval, "dtype", None) in (np.int32, np.int64)


def _can_overflow(program: Any) -> bool:
    return any(
        step.primitive.name in (*_MODULAR, "shift_left", "scatter-add")
        and _is_integer(step.outvars[0])
        for step in equations(program)
    )


def _float(value: Any) -> Any:
    return lax.convert_element_type(value, float_type())


def _whole(value: Any) -> Any:
    return value.whole if isinstance(value, Wide) else value


def _lost(where: Any) -> Any:
    return _float(jnp.where(where, jnp.nan, 0.0))


def _run(program: Any, inputs: Sequence[Any]) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))
    powers: dict[Any, tuple[Any, Any, int]] = {}

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for index, step in enumerate(jaxpr.eqns):
        values.update(zip(step.outvars, _apply(step, list(map(read, step.invars))), strict=True))
        if _ends_a_squaring(jaxpr.eqns[max(index - 2, 0) : index + 1]):
            product, square, bits = jaxpr.eqns[index - 2], jaxpr.eqns[index - 1], step.invars[0]
            begun = None if isinstance(bits, Literal) else powers.get(bits)
            base, exponent, count = begun or (read(square.invars[0]), _whole(read(bits)), 0)
            powers[step.outvars[0]] = (base, exponent, count + 1)
            if count + 1 == _POWER_BITS:
                values[product.outvars[0]] = _power(read(product.outvars[0]), base, exponent)
    return list(map(read, jaxpr.outvars))


def _ends_a_squaring(steps: Sequence[Any]) -> bool:
    """Whether these end one turn of the loop that `jnp.power` unrolls for integers."""
    names = [step.params.get("name", step.primitive.name) for step in steps]
    return names == ["_where", "mul", "shift_right_logical"] and _is_integer(steps[1].outvars[0])


def _power(result: Any, base: Any, exponent: Any) -> Wide:
    """A power that is right for any exponent, as in 10**n with n = −3."""
    whole, near, lost = Wide.of(result).filled()
    beyond = jnp.broadcast_to((exponent < 0) | (exponent >= 2**_POWER_BITS), near.shape)
    near = jnp.where(beyond, Wide.of(base).true() ** _float(exponent), near)
    return Wide(whole, near, lost + _lost(beyond))


def _bind(step: Any, operands: Sequence[Any], **changes: Any) -> list[Any]:
    parameters = step.primitive.get_bind_params(step.params | changes)
    functions, parameters = parameters if isinstance(parameters, tuple) else ((), parameters)
    with step.ctx.manager:
        result = step.primitive.bind(*functions, *operands, **parameters)
    return list(result) if step.primitive.multiple_results else [result]


def _apply(step: Any, operands: list[Any]) -> list[Any]:
    name, any_wide = step.primitive.name, any(isinstance(value, Wide) for value in operands)
    is_call = name in _CALLS and step.params.get("branches_platforms") is None
    if is_call and (any_wide or any(map(_can_overflow, inner_programs(step)))):
        return _CALLS[name](operands, **step.params)
    results = _bind(step, list(map(_whole, operands)))
    if name.startswith(("custom_jvp_call", "custom_vjp_call")):
        return _with_own_derivative(step, operands, results)
    if name == "convert_element_type":
        return [_converted(step, operands[0], results[0])]
    if not any_wide and not (step.invars and _is_integer(step.invars[0])):
        return results
    if name in _MODULAR or (name in _MOVING and any_wide):
        return _alongside(step, operands, results) if _is_integer(step.outvars[0]) else results
    if name == "shift_left":
        _, near, lost = Wide.of(operands[0])
        near = near * 2.0 ** _float(_whole(operands[1]))
        return [Wide(results[0], near, None if lost is None else lost + jnp.zeros_like(near))]
    if name == "scatter-add" and _is_integer(step.outvars[0]):
        numbers, mode = step.params["dimension_numbers"], step.params["mode"]
        (_, *into), (_, *terms) = (Wide.of(value).filled() for value in operands[::2])
        pairs = zip(into, terms, strict=True)
        sums = (lax.scatter_add(a, _whole(operands[1]), b, numbers, mode=mode) for a, b in pairs)
        return [Wide(results[0], *sums)]
    if (any_wide or name == "div") and name in {
        *_ORDERING,
        *_EXTREMES,
        *_COMPARING,
        "argmin",
        "argmax",
    }:
        return [_ordered(step, list(map(Wide.of, operands)), results[0])]
    if name.startswith(_UNFOLLOWED):
        is_lost = any_wide and _is_integer(step.outvars[0])
    else:  # The first operand of a `cond` by platform is only its index.
        takes_integers = any(map(_is_integer, step.invars[name == "cond" :]))
        is_lost = takes_integers and any(map(_can_overflow, inner_programs(step)))
    if is_lost:
        _warn_of_wrapping(name)
    return results


def _with_own_derivative(step: Any, operands: list[Any], results: list[Any]) -> list[Any]:
    """The true results of a function with a custom derivative, which holds where none wraps."""
    program = step.params["call_jaxpr"]
    if not (_can_overflow(program) or any(isinstance(value, Wide) for value in operands)):
        return results
    pairs = zip(results, _run(program, lax.stop_gradient(operands)), strict=True)
    return [new if isinstance(new, Wide) else jnp.where(old == new, old, new) for old, new in pairs]


def _converted(step: Any, operand: Any, result: Any) -> Any:
    source, target = step.invars[0].aval.dtype, step.outvars[0].aval.dtype
    if _is_integer(step.outvars[0]) and jnp.issubdtype(source, jnp.floating):
        beyond = abs(operand) >= 2.0 ** (8 * target.itemsize - 1)
        return Wide(result, jnp.trunc(_float(lax.stop_gradient(operand))), _lost(beyond))
    if not isinstance(operand, Wide):
        return result
    if jnp.issubdtype(target, jnp.inexact):
        return _bind(step, [operand.true()])[0]
    if _is_integer(step.outvars[0]) and target != source:
        return Wide(result, operand.true(), _lost(operand.wrong()))
    return operand._replace(whole=result) if target == source else result


def _alongside(step: Any, operands: list[Any], results: list[Any]) -> list[Any]:
    """The same operation on the floats. NaN spreads through it just as a wrong integer does."""
    places = _MOVING.get(step.primitive.name, _ALL)
    wide = list(map(Wide.of, operands[places]))
    types: dict[str, Any] = dict.fromkeys({"preferred_element_type"} & step.params.keys())
    if step.primitive.name == "dot_general":
        types["precision"] = (lax.Precision.HIGHEST,) * 2

    def on(floats: list[Any]) -> list[Any]:
        mixed = list(map(_whole, operands))
        mixed[places] = floats
        return _bind(step, mixed, **types)

    lost: list[Any] = [None] * len(results)
    if any(value.lost is not None for value in wide):
        lost = on([value.filled().lost for value in wide])
    return list(map(Wide, results, on([value.near for value in wide]), lost))


def _ordered(step: Any, operands: list[Wide], result: Any) -> Any:
    """An operation that needs the true values: that of the floats, where an integer is wrong."""
    name, true = step.primitive.name, [value.true() for value in operands]
    (near,), wrong = _bind(step, true), reduce(jnp.logical_or, map(Wide.wrong, operands))
    if name in ("argmin", "argmax"):
        return jnp.where(wrong.any(step.params["axes"]), near, result)
    if name in _COMPARING:
        return jnp.where(wrong, near, result)
    if name in _EXTREMES:  # Not through NaN, which some back ends drop from a maximum.
        sign = 1 if name.endswith("max") else -1
        wrong = _bind(step, [sign * _float(wrong)])[0] != 0
    if name == "div":
        wrong |= true[1] == 0  # JAX would give −1.
        near = jnp.where(true[1] == 0, jnp.nan, jnp.trunc(near))
    if name == "rem":  # A rounded number has no remainder to speak of.
        modulus = operands[1].whole
        wrong &= operands[1].wrong() | (modulus & (modulus - 1) != 0)
        near = jnp.where(abs(true[0]) < abs(true[1]), near, jnp.nan)
    near = jnp.where(wrong, near, _float(result))
    fits = abs(near) < 1 / np.finfo(float_type()).eps
    fits &= (abs(near) <= np.iinfo(result.dtype).max) & (near == jnp.round(near))
    whole = jnp.where(wrong & fits, near.astype(result.dtype), result)
    return Wide(whole, near, _lost(wrong & ~fits))


def _uniform(values: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
    """Values in the one form that all turns of a loop, and all branches, can share."""
    pairs = zip(values, variables, strict=True)
    return [Wide.of(value).filled() if _is_integer(kind) else value for value, kind in pairs]


def _scan(operands: list[Any], jaxpr: Any, **rest: Any) -> Any:
    if "ft_in" in rest:  # Newer JAX groups the operands, where older JAX counts them.
        num_consts, num_carry, _ = (len(list(group)) for group in rest["ft_in"].unpack())
    else:
        num_consts, num_carry = rest["num_consts"], rest["num_carry"]
    fixed, split = operands[:num_consts], num_consts + num_carry
    carried = jaxpr.jaxpr.outvars[:num_carry]

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _run(jaxpr, [*fixed, *carry, *row])
        return _uniform(results[:num_carry], carried), results[num_carry:]

    options = {key: rest[key] for key in ("length", "reverse", "unroll")}
    first = _uniform(operands[num_consts:split], carried)
    carry, rows = lax.scan(turn, first, operands[split:], **options)
    return [*carry, *rows]


def _while(operands: list[Any], cond_nconsts: int, body_nconsts: int, **programs: Any) -> Any:
    test, body, split = programs["cond_jaxpr"], programs["body_jaxpr"], cond_nconsts + body_nconsts
    carried = body.jaxpr.outvars
    return lax.while_loop(
        lambda carry: _run(test, [*operands[:cond_nconsts], *carry])[0],
        lambda carry: _uniform(_run(body, [*operands[cond_nconsts:split], *carry]), carried),
        _uniform(operands[split:], carried),
    )


def _cond(operands: list[Any], branches: Sequence[Any], **_: Any) -> Any:
    def branch(program: Any) -> Any:
        return lambda: _uniform(_run(program, operands[1:]), program.jaxpr.outvars)

    return lax.switch(_whole(operands[0]), list(map(branch, branches)))


def _checkpoint(operands: list[Any], jaxpr: Any, policy: Any, **_: Any) -> Any:
    program = jaxpr if isinstance(jaxpr, ClosedJaxpr) else ClosedJaxpr(jaxpr, ())
    return jax.checkpoint(lambda inputs: _run(program, inputs), policy=policy)(operands)


def _sort(operands: list[Any], num_keys: int, dimension: int, is_stable: bool) -> Any:
    # The integer itself decides between true values that round to the same float.
    parts = ([v.true(), v.whole] if isinstance(v, Wide) else [v] for v in operands[:num_keys])
    keys, (leaves, structure) = [key for part in parts for key in part], jax.tree.flatten(operands)
    found = lax.sort([*keys, *leaves], dimension, is_stable, len(keys))
    return jax.tree.unflatten(structure, found[len(keys) :])


_CALLS: dict[str, Any] = {
    "jit": lambda operands, jaxpr, **_: _run(jaxpr, operands),
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "sort": _sort,
    **dict.fromkeys(("checkpoint", "remat2"), _checkpoint),
}
