import pytest

from experiments.accelerator import launches, targets
from experiments.accelerator.command import faults_of
from experiments.accelerator.workloads import STEPS

HLO = """\
%fused (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  ROOT %negate = f32[4]{0} negate(%p)
}

%inner (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  ROOT %copy = f32[4]{0} copy(%p)
}

%step (p: (s32[], f32[4])) -> (s32[], f32[4]) {
  %x = f32[4]{0} get-tuple-element(%p), index=1
  %kernel = f32[4]{0} fusion(%x), kind=kLoop, calls=%fused
  %library = (f32[4]{0}, s32[]) custom-call(%x), custom_call_target="cusolver_potrf_ffi"
  %loop = f32[4]{0} while(%x), body=%inner, backend_config={"known_trip_count":{"n":"3"}}
  EXTRA
}

ENTRY %main (p: f32[4]) -> f32[4] {
  %zeros = f32[4]{0} fusion(), kind=kLoop, calls=%fused
  ROOT %loop = f32[4]{0} while(%p), body=%step, backend_config={"known_trip_count":{"n":"10"}}
}
"""


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        ("", (1 + 10 * (2 + 3), 0)),
        ("%open = f32[4]{0} while(%x), body=%inner", (61, 10)),
        ("%branch = f32[4]{0} conditional(%i, %x, %x)", (51, 10)),
        ('%host = f32[4]{0} custom-call(%x), custom_call_target="python_gpu_callback"', (51, 10)),
    ],
)
def test_a_loop_counts_as_often_as_it_turns(extra, expected):
    assert launches.count(HLO.replace("EXTRA", extra)) == expected


def test_waiting_and_clearly_more_launches_are_faults():
    assert not faults_of(launches.Count(103 * STEPS, 0), 100)
    assert "100 launches" in faults_of(launches.Count(110 * STEPS, 0), 100)[0]
    assert "waits" in faults_of(launches.Count(STEPS, 1), 100)[0]


def test_libtpu_is_not_loaded_with_a_network(monkeypatch):
    monkeypatch.setattr(targets.socket, "if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    monkeypatch.setattr(targets, "topologies", None)
    with pytest.raises(SystemExit, match="unshare -n"):
        targets.described_device("v5e")
