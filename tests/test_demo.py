import subprocess
import sys

import pandas as pd
import pytest

from roemer.run.demo import INJECTED, new_folder


@pytest.mark.slow
def test_demo_finds_what_it_injected_and_an_isolated_search_misses_the_binaries(tmp_path):
    command = [sys.executable, "-m", "roemer", "demo"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    isolated = [line for line in done.stdout.splitlines() if "isolated search" in line]
    assert ["nothing" in line for line in isolated] == [True, False, True, True]

    results = tmp_path / "roemer-demo" / "results"
    rows = pd.read_csv(results / "candidates.csv", dtype={"beam": str})
    assert all((results / plot).is_file() for plot in rows["plot"])
    real = rows[(rows["false_alarms"] < 1e-3) & (rows["verdict"] == "candidate")].sort_values(
        "beam"
    )
    assert list(real["beam"]) == ["01", "02", "04"]
    assert list(real["pb_s"].notna()) == [True, False, True]
    assert list(real["period_s"]) == pytest.approx(
        [INJECTED[b].period_s for b in real["beam"]], rel=3e-3
    )
    assert real["snr_fold"].iloc[0] > 0.9 * INJECTED["01"].snr
    assert list(real["dm"]) == pytest.approx([INJECTED[beam].dm for beam in real["beam"]], abs=2)


def test_second_demo_gets_a_folder_of_its_own(tmp_path):
    assert [new_folder(tmp_path).name for _ in range(2)] == ["roemer-demo", "roemer-demo-2"]
