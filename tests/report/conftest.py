import numpy as np
import pytest

from gpso_jax import Sweep


@pytest.fixture
def made_up():
    """Builds a sweep from a history [problem, algorithm, run, iteration], or from final values."""

    def build(values, *, violation=0.0, optimum=np.nan, maximize=False, algorithms=None):
        history = np.array(values, float)
        history = history[..., None] if history.ndim == 3 else history
        fun = history[..., -1].copy()
        violation = np.broadcast_to(np.array(violation, float), fun.shape)
        history[violation > 0] = -np.inf if maximize else np.inf
        return Sweep(
            fun=fun,
            violation=violation,
            feasible=(violation == 0) & np.isfinite(fun),
            nfev=np.full(fun.shape, 10 * history.shape[-1]),
            history=history,
            evaluations=10 * np.arange(1, history.shape[-1] + 1),
            x=(None,) * len(fun),
            optimum=np.full(len(fun), optimum),
            key=np.zeros(2, np.uint32),
            hyperparameters=({},) * fun.shape[1],
            problems=tuple(f"p{i}" for i in range(len(fun))),
            algorithms=algorithms or tuple("ABCDE"[: fun.shape[1]]),
            maximize=(maximize,) * len(fun),
            settings="{}",
        )

    return build
