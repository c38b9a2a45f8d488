"""Comparing and reviewing a survey as large as HTRU: 15,990 beams and 200,000 rows.

    python benchmarks/review_page.py FOLDER

It needs Chromium and playwright, and leaves the page and a picture of it in FOLDER. The page's
times are the CPU time of its own thread, up to the frame that shows the result.
"""

import base64
import shutil
import sys
import time
from pathlib import Path

import numpy as np

from roemer.compare.aim import Aim
from roemer.compare.stage import compare_rows
from roemer.formats.tables.candidates import Candidate, best_first
from roemer.report.page import write_page

POINTINGS, MASK_BYTES = 1230, 400
RING = np.exp(1j * np.pi / 3 * np.arange(6))
FEED_DEG = np.r_[0, 29.1 * RING, 50.8j * RING] / 60


def survey(pointings):
    """Noise in every beam, half of it with orbits. In every pointing two birdies, and a signal."""
    rng, aims, rows = np.random.default_rng(0), {}, []
    for number in range(pointings):
        centre = complex(250 + number // 14 * 0.6, -30 + number % 14 * 0.6)
        for beam, offset in enumerate(FEED_DEG, 1):
            names = f"2011-{number:04d}", f"{beam:02d}"
            aims[names] = Aim(((centre + offset).real, (centre + offset).imag), 14.0, False, 4300)
            spins = [(hz, 0.5, 30) for hz in (50.0, 11.1)] + [(43.31, 88, 25)] * (beam < 3)
            noise = rng.uniform((0, 0, 5), (2.8, 999, 8), (10 + (beam < 6), 3)).tolist()
            for k, (hz, dm, snr) in enumerate([*spins, *((10**x, *rest) for x, *rest in noise)]):
                snr = round(snr * rng.uniform(0.9, 1.1), 2)
                orbit = {"pb_s": rng.uniform(2e4, 4e4), "x_lts": rng.uniform(0, 4), "ecc": 0.0}
                rows.append(
                    Candidate(
                        *names, "all", 0, 1 / hz, str(55000 + number), round(dm, 5),
                        **(orbit | {"omega_deg": 0.0, "t0_mjd": "55000"} if k > 7 else {}),
                        sigma=snr, snr_fold=snr, score=snr, duty_cycle=0.0842, dm_error=0.5,
                        false_alarms=float(f"{rng.uniform(0, 10) * (snr < 9):.3g}"),
                        apparent_hz=hz, drift_hz=3e-4,
                        plot=f"plots/{'_'.join(names)}_{number:010x}/{k:04d}.png",
                    )
                )  # fmt: skip
    return rows, aims


def browse(path):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.on("dialog", lambda dialog: dialog.accept())
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable")

        def spent():
            metrics = session.send("Performance.getMetrics")["metrics"]
            return next(one["value"] for one in metrics if one["name"] == "ThreadTime")

        steps = {
            "open": lambda: page.goto(path.as_uri()),
            "filter by false alarms": lambda: page.fill("#alarms", "1e5"),
            "search": lambda: page.fill("#text", "2011"),
            "sort by period": lambda: page.click("#head >> text=P (ms)"),
            "label": lambda: page.keyboard.press("5"),
            "label all": lambda: page.select_option("#label-all", "noise"),
            "label one more": lambda: page.keyboard.press("1"),
        }
        for name, step in steps.items():
            before, start = spent() * (name != "open"), time.perf_counter()
            step()
            page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
            print(f"{name}: {spent() - before:.2f} CPU s, {time.perf_counter() - start:.2f} s")
            if name == "open":
                page.screenshot(path=path.with_suffix(".png"))


def main():
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    for pointings in (POINTINGS // 4, POINTINGS):
        rows, aims = survey(pointings)
        start = time.process_time()
        compare_rows(rows, aims, None)
        print(f"comparing {len(rows):,} rows: {time.process_time() - start:.1f} CPU s", flush=True)
    mask = base64.b64encode(bytes(MASK_BYTES)).decode()
    beams = [
        {"pointing": pointing, "beam": beam, "state": "done", "warnings": [], "flagged": 0.02,
         "snr_kept": 0.99, "mask": mask, "aim": [*aim.position_deg, aim.width_arcmin]}
        for (pointing, beam), aim in aims.items()
    ]  # fmt: skip
    facts = {"name": "HTRU", "key": "0", "config": "config.yaml", "leftOut": 0, "missed": None}
    path, start = Path(sys.argv[1]).resolve() / "report.html", time.process_time()
    write_page(path, best_first(rows), [], facts | {"beams": beams, "pulsars": []})
    print(f"page: {path.stat().st_size / 1e6:.0f} MB in {time.process_time() - start:.1f} CPU s")
    browse(path)


if __name__ == "__main__":
    main()
