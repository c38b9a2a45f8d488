import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PUBLIC_DATA = Path(os.environ.get("ROEMER_TEST_DATA", ROOT.parent / "shared" / "data"))
