"""`workers=`, `retries=`, and what a run on a simulator tells its user."""

import collections
import copy
import itertools
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

import gpso_jax as gpso
from tests.host import jobs

LINE = gpso.Real(-5, 5)
PLAIN = {"algorithm": gpso.DE(), "population": 4, "key": 0, "host": True}
FOUR_CALLS = PLAIN | {"iterations": 0, "x0": [-1.0, 1.0, 2.0, 3.0]}


def minimize(function, **options):
    return gpso.minimize(function, LINE, **PLAIN | options)


def assert_log_is_true(result, function):
    assert result.log["call"] == list(range(1, result.nfev + 1))
    assert result.log["fun"] == [function(x) for x in result.log["x"]]
    assert result.fun == min(result.log["fun"]) == function(result.x)


def test_processes_take_a_lambda_and_end_with_the_run():
    centre = 1.5
    result = minimize(lambda x: abs(x - centre), workers=2, max_evaluations=30)
    assert_log_is_true(result, lambda x: abs(x - centre))
    pids = minimize(lambda x: os.getpid(), workers=2, max_evaluations=8).log["fun"]
    assert os.getpid() not in pids and not any(jobs.is_alive(int(pid)) for pid in pids)


@pytest.mark.slow
def test_a_worker_imports_jax_only_if_it_may_need_to_and_before_the_timeout_begins():
    options = FOUR_CALLS | {"workers": 1, "timeout": jobs.PATIENCE}
    assert minimize(lambda x: float("jax" in sys.modules), **options).log["fun"] == [0] * 4
    assert minimize(lambda x: float("jax" in sys.modules and bool(gpso)), **options).fun == 1


def test_a_hang_is_killed_with_its_programs_and_a_dead_worker_is_replaced(tmp_path):
    def simulate(x):
        if x == -1:
            jobs.hang(tmp_path / "pids")
        return os._exit(139) if x == 1 else x

    with pytest.warns(UserWarning, match="Timed out"):
        result = minimize(simulate, workers=1, timeout=1.5, on_error="skip", **FOUR_CALLS)
    jobs.assert_all_end(tmp_path / "pids")
    assert (result.x, result.nfev, result.failures) == (2, 4, 2)
    assert "exit code 139" in result.log["failure"][1]


def test_a_death_that_is_not_skipped_names_its_point():
    with pytest.raises(BrokenExecutor, match=r"The point was 2\.0") as caught:
        minimize(lambda x: os._exit(1) if x == 2 else x, workers=1, **FOUR_CALLS)
    assert caught.value.result.log["x"] == [-1, 1]


def test_a_function_that_cannot_be_sent_is_not_skipped():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot pickle"):
        minimize(lambda x: lock and x, workers=1, on_error="skip")


UNGUARDED = """
import pathlib, signal, sys
import gpso_jax as gpso
from tests.host import jobs
signal.signal(signal.SIGINT, signal.default_int_handler)
print("started", flush=True)
try:
    gpso.minimize(
        lambda x: x if x < 2 else jobs.hang(pathlib.Path(sys.argv[1])), gpso.Real(-5, 5), host=True,
        algorithm=gpso.DE(), key=0, population=4, x0=[-1.0, 1.0, 2.0, 3.0], workers=1,
    )
except gpso.Interrupted as interrupted:
    print(interrupted.result.nfev)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "output"), [(signal.SIGINT, b"started\n2\n"), (signal.SIGKILL, b"started\n")]
)
def test_nothing_outlives_a_script_without_a_main_guard(ending, output, tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    command = [sys.executable, tmp_path / "script.py", tmp_path / "pids"]
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE) as script:
        jobs.until((tmp_path / "pids").exists)
        family = psutil.Process(script.pid).children(recursive=True)
        script.send_signal(ending)
        assert script.communicate(timeout=jobs.PATIENCE)[0] == output
    jobs.assert_all_end(tmp_path / "pids")
    jobs.until(lambda: not any(jobs.is_alive(process.pid) for process in family))


class Straggler:
    """Holds up one call until many later ones have begun, which they must do without its answer."""

    def __init__(self, function, slow, later):
        self.function, self.slow, self.last = function, slow, slow + later
        self.numbers, self.released, self.overtaken = itertools.count(1), threading.Event(), False

    def __call__(self, x):
        if (number := next(self.numbers)) == self.slow:
            self.overtaken = self.released.wait(jobs.PATIENCE)
        elif number == self.last:
            self.released.set()
        return self.function(x)


@pytest.mark.parametrize("slow", [1, 10])
@pytest.mark.parametrize(
    "solver", [{}, {"algorithm": None, "population": None}], ids=["population", "recommended"]
)
def test_no_one_waits_for_a_slow_call(solver, slow):
    def wavy(x):
        return x * x + 3 * np.sin(5 * x)

    function = Straggler(wavy, slow, later=25)
    with ThreadPoolExecutor(3) as pool:
        result = minimize(function, executor=pool, workers=3, max_evaluations=40, **solver)
    assert function.overtaken and result.nfev == 40 == next(function.numbers) - 1
    assert_log_is_true(result, wavy)


@pytest.mark.slow
def test_processes_find_a_front_without_waiting_for_a_slow_call(tmp_path):
    def design(x):
        (tmp_path / repr(x)).touch()
        if x == 0.5:
            jobs.until(lambda: len(list(tmp_path.iterdir())) > 100)
        return gpso.Evaluation([x * x, (x - 1) ** 2], info=(x, os.getpid()))

    options = {"host": True, "key": 0, "population": 8, "max_evaluations": 150, "workers": 2}
    front = gpso.pareto(design, LINE, x0=0.5, **options)
    assert front.nfev == len(list(tmp_path.iterdir())) == 150 and 0.5 in front.x
    assert front.fun.tolist() == [[x * x, (x - 1) ** 2] for x in front.x]
    assert [x for x, pid in front.info if pid != os.getpid()] == front.x.tolist()


def test_workers_share_the_batch_of_a_vectorized_function():
    together, sizes = threading.Barrier(2, timeout=jobs.PATIENCE), []

    def batched(xs):
        sizes.append(len(xs))
        if threading.current_thread() is threading.main_thread():
            raise AssertionError("A call was made outside the workers.")
        if next(numbers) < 2:
            together.wait()
        return abs(xs)

    numbers = itertools.count()
    with ThreadPoolExecutor(4) as pool:
        result = minimize(batched, vectorized=True, executor=pool, workers=2, max_evaluations=31)
    assert sum(sizes) == result.nfev == 31 and max(sizes) == 2
    assert_log_is_true(result, abs)


@pytest.mark.slow
def test_a_stochastic_run_waits_at_the_end_of_each_step_and_so_repeats():
    def noisy(x, seed):
        return x * x + np.random.default_rng(seed).normal()

    options = {"stochastic": True, "max_evaluations": 300}
    with ThreadPoolExecutor(3) as pool:
        spread = minimize(noisy, executor=pool, workers=3, **options)
    alone = minimize(noisy, **options)
    assert (spread.x, spread.fun, spread.nfev) == (alone.x, alone.fun, alone.nfev)
    assert spread.log["fun"] == list(map(noisy, spread.log["x"], spread.log["seed"]))

    generator = np.random.default_rng(0)
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="Every call at x"):
        minimize(lambda x, seed: x + copy.deepcopy(generator).normal(), executor=pool, **options)
    with pytest.warns(UserWarning, match="random generator"):
        minimize(lambda x, seed: x * x + generator.normal(), workers=2, **options)


@pytest.mark.filterwarnings("ignore:.*saved with another value")
def test_a_call_is_in_the_checkpoint_while_the_run_is_busy_elsewhere(tmp_path):
    """The callback keeps the run busy, and copies the files as a kill would leave them."""
    (live := tmp_path / "live").mkdir()
    held, released = [], threading.Event()

    def simulate(x):
        if x == -1:
            held.append(x)
            released.wait(jobs.PATIENCE)
        return gpso.Evaluation(abs(x + 1), info={"at": x})

    def callback(result):
        released.set()
        pool.shutdown()
        shutil.copytree(live, tmp_path / "killed")
        return True

    options = FOUR_CALLS | {"iterations": 9}
    with ThreadPoolExecutor(2) as pool:
        spread = {"executor": pool, "workers": 2, "callback": callback}
        minimize(simulate, checkpoint=live / "run.npz", **spread, **options)
    resumed = minimize(simulate, checkpoint=tmp_path / "killed/run.npz", **options)
    assert held == [-1] and (resumed.x, resumed.info) == (-1, {"at": -1})
    assert_log_is_true(resumed, lambda x: abs(x + 1))


def test_no_queued_call_starts_after_the_time_limit():
    began = []

    def outlast_the_limit(x):
        began.append(x)
        time.sleep(1)
        return x

    with ThreadPoolExecutor(1) as pool:
        result = minimize(outlast_the_limit, executor=pool, time_limit=1)
    assert (len(began), result.nfev, result.status) == (1, 1, gpso.Status.TIME_LIMIT)


@pytest.mark.parametrize("workers", [None, 2])
def test_each_retry_counts_and_is_in_the_log(workers):
    attempts = collections.Counter()

    def flaky(x):
        attempts[x] += 1
        if x == -1 or (x == 1 and attempts[x] < 3):
            raise OSError("no licence")
        return abs(x)

    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="no licence"):
        options = {"executor": workers and pool, "workers": workers, "on_error": "skip"}
        result = minimize(flaky, retries=2, **options, **FOUR_CALLS)
    assert attempts == collections.Counter(result.log["x"]) == {-1: 3, 1: 3, 2: 1, 3: 1}
    assert (result.x, result.nfev, result.failures) == (1, 8, 5)
    assert result.log["failure"].count("OSError: no licence") == 5


@pytest.mark.filterwarnings("ignore:A call failed")
def test_retries_stay_within_the_budget_and_the_last_error_is_raised():
    calls = []

    def broken(x):
        calls.append(x)
        raise OSError("no licence")

    result = minimize(broken, retries=4, on_error="skip", max_evaluations=7)
    assert len(calls) == result.nfev == result.failures == 7
    calls.clear()
    with pytest.raises(OSError, match="no licence"):
        minimize(broken, retries=2)
    assert len(calls) == 3 and len(set(calls)) == 1


@pytest.mark.parametrize(("failing", "warns"), [(range(8, 17), False), (range(8, 40), True)])
def test_many_failures_in_a_row_are_told_once(failing, warns):
    numbers = itertools.count()

    def licensed(x):
        if next(numbers) in failing:
            raise OSError("the licence server is down")
        return abs(x)

    with pytest.warns(UserWarning) as caught:
        minimize(licensed, on_error="skip", max_evaluations=40)
    messages = [str(each.message) for each in caught if "in a row" in str(each.message)]
    assert len(messages) == warns and all("server is down" in text for text in messages)


def test_an_executor_alone_warns_if_it_keeps_one_worker_busy():
    with ThreadPoolExecutor(2) as pool:
        with pytest.warns(UserWarning, match="only one worker busy.*workers="):
            minimize(abs, vectorized=True, executor=pool, iterations=0)
        with warnings.catch_warnings(action="error"):
            minimize(abs, vectorized=True, batch_size=2, executor=pool, iterations=0)
            minimize(abs, vectorized=True, workers=2, executor=pool, iterations=0)


@pytest.mark.slow
def test_an_executor_alone_warns_under_the_search_on_models():
    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="only one worker busy"):
        gpso.minimize(abs, LINE, host=True, key=0, executor=pool, max_evaluations=40)


@pytest.mark.filterwarnings("ignore:A call failed")
def test_the_progress_bar_counts_calls(capsys):
    def simulate(x):
        time.sleep(0.15)  # The bar is redrawn every 0.1 s at most.
        return 1 / (x - 1)

    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool, "workers": 2, "on_error": "skip", "progress": True}
        minimize(simulate, **options, **FOUR_CALLS)
    bar = capsys.readouterr().err
    assert re.search(r"4/4 .*call.*best -0.5, 1 failed, 0 busy", bar)
    assert re.search(r"[12] busy", bar)
