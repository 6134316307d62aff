import pytest

from gpso_jax import BBPSO, BBPSOGJ, GPSO, PSO, report


class InertiaOnPosition(GPSO):
    def move(self, swarm, memory, draw):
        (r1, r2), x = draw.pair(), swarm.position
        pull = self.c1 * r1 * (swarm.personal_best - x) + self.c2 * r2 * (swarm.leader - x)
        return self.inertia_at(swarm) * x + pull, memory


@pytest.mark.slow
def test_flags_a_pull_toward_the_origin_and_nothing_else():
    table = report.origin_bias([BBPSOGJ(), InertiaOnPosition(), PSO(), BBPSO()], key=0)
    assert {row["algorithm"] for row in table if row["biased"]} == {"BBPSO+GJ", "InertiaOnPosition"}


@pytest.mark.slow
def test_denser_floats_near_the_origin_are_no_bias(float32):
    table = report.origin_bias(PSO(), key=0, functions=["f1", "f5"], dimensions=2, iterations=400)
    assert table["biased"] == [False, False]


@pytest.mark.parametrize("options", [{"functions": ["f7"]}, {"functions": []}, {"runs": 3}])
def test_refuses_a_check_that_could_find_nothing(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        report.origin_bias(PSO(), key=0, **options)
