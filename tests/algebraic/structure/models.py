"""Models with known answers, written with Pyomo."""

import itertools

import numpy as np
import pyomo.environ as pyo

import gpso_jax as gpso

DEMAND = 14.0


def read(model, folder):
    model.write(str(folder / "model.nl"), io_options={"symbolic_solver_labels": True})
    return gpso.read_nl(folder / "model.nl")


def unit_data(count):
    """Each unit's fixed cost and yield."""
    rng = np.random.default_rng(count)
    return rng.uniform(2, 6, count), rng.uniform(1, 3, count)


def units(count):
    """A convex superstructure: a unit that is built turns a feed f into yield · log(1 + f)."""
    (fixed, yields), m, each = unit_data(count), pyo.ConcreteModel(), range(count)
    m.built, m.feed = pyo.Var(each, domain=pyo.Binary), pyo.Var(each, domain=pyo.NonNegativeReals)
    m.on = pyo.Constraint(each, rule=lambda m, i: m.feed[i] <= 50 * m.built[i])
    made = sum(float(yields[i]) * pyo.log(1 + m.feed[i]) for i in each)
    m.demand = pyo.Constraint(expr=made >= DEMAND)
    m.cost = pyo.Objective(expr=sum(float(fixed[i]) * m.built[i] + m.feed[i] for i in each))
    return m


def units_optimum(count):
    """By enumeration. At a price p for the product, a built unit takes the feed p · yield − 1."""
    fixed, yields = unit_data(count)
    built = np.array(list(itertools.product([0, 1], repeat=count)))[1:]
    low, high = np.zeros((len(built), 1)), np.full((len(built), 1), 60.0)
    for _ in range(60):
        feeds = built * np.clip((low + high) / 2 * yields - 1, 0, 50)
        made = np.log1p(feeds) @ yields
        enough = (made >= DEMAND)[:, None]
        low, high = (
            np.where(enough, low, (low + high) / 2),
            np.where(enough, (low + high) / 2, high),
        )
    return np.where(made > DEMAND - 1e-9, built @ fixed + feeds.sum(1), np.inf).min()


def pooling():
    """Haverly's pool. Its best profit is 400, and it has traps at 100 and at 0."""
    m = pyo.ConcreteModel()
    m.f = pyo.Var(["a", "b", "px", "py", "cx", "cy"], bounds=(0, 300))
    m.sulfur, f = pyo.Var(bounds=(1, 3), initialize=3), m.f
    m.rows = pyo.ConstraintList()
    m.rows.add(f["a"] + f["b"] == f["px"] + f["py"])
    m.rows.add(3 * f["a"] + f["b"] == m.sulfur * (f["px"] + f["py"]))
    for product, most, limit in (("x", 100, 2.5), ("y", 200, 1.5)):
        pooled, direct = f[f"p{product}"], f[f"c{product}"]
        m.rows.add(pooled + direct <= most)
        m.rows.add(m.sulfur * pooled + 2 * direct <= limit * (pooled + direct))
    sales = 9 * (f["px"] + f["cx"]) + 15 * (f["py"] + f["cy"])
    feeds = 6 * f["a"] + 16 * f["b"] + 10 * (f["cx"] + f["cy"])
    m.profit = pyo.Objective(expr=sales - feeds, sense=pyo.maximize)
    return m


def misleading():
    """Tangent planes at x = 0 rule out y = 1, where the optimum is: −8 at x = 3."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3), initialize=0), pyo.Var(domain=pyo.Binary, initialize=0)
    m.far = pyo.Constraint(expr=m.x**2 >= 8 * m.y)
    m.cost = pyo.Objective(expr=m.x - 11 * m.y + m.y * (3 - m.x) * 5)
    return m


def chain(size):
    """Convex and sparse. Every seven variables add 20/49 to the optimum."""
    m, each = pyo.ConcreteModel(), range(size)
    m.x = pyo.Var(each, bounds=(0, 10))
    m.cost = pyo.Objective(expr=sum((m.x[i] - i % 7 / 7) ** 2 for i in each))
    m.pairs = pyo.Constraint(range(size - 1), rule=lambda m, i: m.x[i] + m.x[i + 1] >= 1)
    return m
