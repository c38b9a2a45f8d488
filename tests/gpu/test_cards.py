import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from gpu import ready

from roemer.errors import UsageError
from roemer.gpu.cards import claim_card, require_gpu
from roemer.search.gpu.backend import open_gpu


def test_cards_are_described(node):
    node.capabilities = [(6, 0), (5, 2), (9, 0)]
    assert [str(card) for card in require_gpu()] == [f"GPU {i} (Emulated, 16 GB)" for i in (0, 2)]


@pytest.mark.parametrize(
    ("facts", "cause"),
    [
        ({"driver": 0}, "no NVIDIA driver"),
        ({"driver": 11080}, "driver is too old: it runs CUDA 11.8, and CuPy needs CUDA 12"),
        ({"capabilities": []}, "no CUDA-capable device is detected"),
        ({"capabilities": [(3, 7)]}, r"too old: it has compute capability 3\.7.* needs 6\.0"),
        ({"capabilities": [(7, 0)], "nvrtc": (13, 0), "driver": 13000}, r"CUDA 13 needs 7\.5"),
    ],
)
def test_a_node_that_cannot_search_says_why(node, facts, cause):
    vars(node).update(facts)
    with pytest.raises(UsageError, match=cause):
        require_gpu()


def test_cards_that_are_hidden_are_explained(node, monkeypatch):
    node.capabilities = []
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(UsageError, match="CUDA_VISIBLE_DEVICES is ''"):
        require_gpu()


def test_a_missing_cupy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(UsageError, match=r"needs CuPy.*`gpu` extra"):
        require_gpu()


def test_a_broken_cupy_gives_its_cause(monkeypatch, tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('\\n===') from OSError('no libcudart')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    with pytest.raises(UsageError, match="CuPy does not load: no libcudart"):
        require_gpu()


def test_a_missing_cufft_is_found_before_any_work(node):
    del sys.modules["cupy.cuda"].cufft
    with pytest.raises(UsageError, match=r"CUDA library is missing.*cufft"):
        require_gpu()


def test_a_card_that_is_taken_stops_the_job_with_the_cause(node):
    def busy():
        raise RuntimeError("cudaErrorDevicesUnavailable: busy")

    sys.modules["cupy.cuda.runtime"].memGetInfo = busy
    with pytest.raises(UsageError, match=r"cannot start on GPU 0.*busy"), open_gpu(256, 1, 1):
        pass


def test_gpu_check_first_names_missing_packages_and_then_a_missing_card(node, monkeypatch):
    node.driver = 0
    with pytest.raises(SystemExit, match="no NVIDIA driver"):
        ready.main()
    monkeypatch.setattr(ready.metadata, "distributions", lambda name: name[0] * (name[0] != "h"))
    with pytest.raises(SystemExit, match=r"lacks h5py\. Install"):
        ready.main()


def test_jobs_spread_evenly_and_take_the_seat_of_one_that_ended(node):
    node.capabilities = [(8, 0)] * 3
    jobs = [ExitStack() for _ in range(6)]
    assert [job.enter_context(claim_card()).index for job in jobs[:5]] == [0, 1, 2, 0, 1]
    jobs[1].close()
    assert jobs[5].enter_context(claim_card()).index == 1
    for job in jobs:
        job.close()


def test_a_killed_job_frees_its_card(node, tmp_path):
    node.capabilities = [(8, 0)] * 2
    script = f"""
import sys, tempfile
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
tempfile.tempdir = {str(tmp_path)!r}
from gpu import fake_cupy
from roemer.gpu.cards import claim_card
sys.modules.update(fake_cupy.modules())
fake_cupy.node.capabilities *= 2
with claim_card() as card:
    print(card.index, flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as job:
        assert job.stdout.readline() == b"0\n"
        with claim_card() as card:
            assert card.index == 1
        job.kill()
    with claim_card() as card:
        assert card.index == 0


def test_a_card_is_found_where_nothing_can_be_locked(node, tmp_path):
    node.capabilities = [(8, 0)] * 2
    tmp_path.rmdir()
    with claim_card() as card:
        assert card in require_gpu()
