"""A template on the GPU: the bytes that it moves, and its time, or with no card its registers.

python benchmarks/gpu_kernels.py [--powers 20 22 24 26] [--samples-timed 35]
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from roemer.doctor import gpu_check
from roemer.errors import UsageError
from roemer.gpu.cards import claim_card
from roemer.gpu.device import Device
from roemer.gpu.program import kernel_names
from roemer.search.gpu.batch import PROGRAM, LoadedTrial, Workspace

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from gpu import toolchain

# Read and written for each sample of a template, if no cache helps.
BYTES = {
    "place_knots": 0,
    "resample": 4 + 4,
    "transform": 3 * (4 + 4),  # three passes; an assumption about cuFFT
    "take_powers": 4 + 4 + 1,
    "find_hits": sum(range(1, 17)) / 16,
}


def print_resources():
    print("Registers / bytes spilled / bytes of shared memory")
    print(f"{'':16}" + "".join(f"{f'sm_{number}':>14}" for number in toolchain.architectures()))
    source = PROGRAM.source
    used = [toolchain.kernel_resources(source, number) for number in toolchain.architectures()]
    for name in kernel_names(source):
        cells = ("{registers}/{spills}/{shared}".format(**each[name]) for each in used)
        print(f"{name:16}" + "".join(f"{cell:>14}" for cell in cells))


def step_seconds(series, card, rows, repeats=5):
    """The least time of each step for one template, waiting for the card after each."""
    import cupy

    task, thresholds, lowest = gpu_check.timed_work(series, rows)
    least = dict.fromkeys(BYTES, float("inf"))
    device = Device(card)
    device.load(PROGRAM)
    with cupy.cuda.Stream(non_blocking=True):
        trial = LoadedTrial(task, range(rows), thresholds, lowest)
        space = Workspace(device, task.trial.length, rows)
        list(space.search(trial, 0))
        steps = (trial, 0, rows), (trial, rows), (), (trial, rows), (trial, 0, rows)
        for name, arguments in [*zip(BYTES, steps, strict=True)] * repeats:
            started = time.perf_counter()
            getattr(space, name)(*arguments)
            cupy.cuda.get_current_stream().synchronize()
            least[name] = min(least[name], (time.perf_counter() - started) / rows)
    return least


def print_times(card, power, timed_samples):
    samples = 1 << power
    motion = gpu_check.trial_orbits(1, samples * gpu_check.TSAMP_S)[0]
    count = max(2, timed_samples // samples)
    with (
        tempfile.TemporaryDirectory() as folder,
        gpu_check.injected_binary(Path(folder) / "binary.h5", samples, motion) as series,
    ):
        gpu_s = gpu_check.template_s(series, "gpu", count)
        cpu_s = gpu_check.template_s(series, "cpu", max(2, count >> 8))
        steps = step_seconds(series, card, max(1, min(count, 2**26 // samples)))
    print(f"\n2^{power} samples: {1e3 * gpu_s:.3f} ms a template, {cpu_s / gpu_s:.3g} × one core")
    for name, seconds in steps.items():
        print(
            f"  {name:12}{1e3 * seconds:8.3f} ms{BYTES[name] * samples / seconds / 1e9:8.0f} GB/s"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--powers", type=int, nargs="+", default=[20, 22, 24, 26])
    parser.add_argument("--samples-timed", type=int, default=35, help="as a power of two")
    arguments = parser.parse_args()
    print(f"Bytes for each sample: {BYTES}, in all {sum(BYTES.values())}")
    try:
        with claim_card() as card:
            print(f"\nOn {card}")
        for power in arguments.powers:
            print_times(card, power, 1 << arguments.samples_timed)
    except UsageError as error:
        print(f"\nNo time was measured. {error}")
        print_resources()


if __name__ == "__main__":
    main()
