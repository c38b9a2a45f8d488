"""Find a simulated binary, and number the panels of its plot for the manual.

    python benchmarks/candidate_plot.py FOLDER

FOLDER gets the survey, and candidate.png.
"""

import sys
from pathlib import Path

import yaml
from PIL import Image, ImageDraw, ImageFont

import roemer

ORBIT = {"pb_s": 1800.0, "x_lts": 0.3, "t0_mjd": 60000.004}
PULSAR = {"period_s": 0.0413, "dm": 60, "snr": 22, "orbit": ORBIT}
SEARCH = {"orbit": "circular", "min_spin_period_ms": 30, "orbital_period_h": [0.4, 1]}
CONFIG = {
    "manifest": "beams.csv",
    "dm": {"values": [60]},
    "fold": {"max_candidates": 1},
    "searches": {"tight": SEARCH | {"max_companion_mass": 1.6}},
}
# In pixels, in the order of docs/candidates.md.
MARKS = [
    (110, 36),
    (90, 208),
    (385, 208),
    (900, 36),
    (614, 272),
    (952, 230),
    (952, 371),
    (952, 555),
]


def main():
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    if not (beam := folder / "beam.fil").exists():
        roemer.simulate_beam(beam, duration_s=400, tsamp_s=1e-3, nchans=64, pulsars=[PULSAR])
    (folder / "beams.csv").write_text("pointing,beam,path\nsimulated,01,beam.fil\n")
    (folder / "config.yaml").write_text(yaml.safe_dump(CONFIG))
    if not roemer.run_survey(folder / "config.yaml", cores=1):
        sys.exit("The search failed.")
    best = roemer.read_candidates(folder / "results/candidates.csv").iloc[0]
    image = Image.open(folder / "results" / best["plot"]).convert("RGB")
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(18)
    for number, (x, y) in enumerate(MARKS, 1):
        pen.ellipse((x - 13, y - 13, x + 13, y + 13), fill="#1f5fa8")
        pen.text((x, y), str(number), fill="white", font=font, anchor="mm")
    small = image.quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(folder / "candidate.png", optimize=True)


if __name__ == "__main__":
    main()
