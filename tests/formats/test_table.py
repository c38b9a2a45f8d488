"""What one text table accepts, all accept."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from roemer.config.manifest import read_manifest
from roemer.errors import InputError
from roemer.formats.ancillary.bank_text import read_templates
from roemer.formats.ancillary.catalogue import read_catalogue
from roemer.formats.ancillary.killfile import read_channel_mask
from roemer.formats.ancillary.zaplist import read_zaplist
from roemer.formats.observation.header import Header
from roemer.formats.tables.labels import read_labels

TIME = "2026-01-31T12:00:00Z"
TABLES = [
    ("pointing beam path\np 01 a.fil\np 02 b.fil", read_manifest),
    ("name raj decj p0\nA 1:00 -2:00 0.5\nB 3:00 4:00 0.25", read_catalogue),
    (
        "pointing beam period_s dm label labelled_utc format_version\n"
        f"p 01 0.5 3.5 pulsar {TIME} 1\np 02 0.25 7.5 rfi {TIME} 1",
        read_labels,
    ),
    ("freq width\n50.5 0.1\n100.5 0.2", lambda path: list(read_zaplist(path).high_hz)),
    ("n x phi\n0.001 1.5 2.5\n0.002 0.5 1.5", lambda p: read_templates(p, "peasoup")[0].tolist()),
    (
        "keep mhz\n1 1400.5\n0 1399.5",
        lambda path: list(read_channel_mask(path, Header(path, 9, 2, 8, 1, None, np.ones(2))).keep),
    ),
]


@given(
    separator=st.sampled_from([",", ", ", ";", " ; ", "\t", "\t\t", "   ", " | "]),
    quote=st.sampled_from(["", '"']),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    above=st.sampled_from(["", "\n", "My survey\n\n", "# made today\n", "sep=,\n"]),
    between=st.sampled_from(
        ["", "\n", "# a, b\n", "% old\n", "// old\n", "-----\n", "```\n", "{header}\n"]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_every_table_reads_the_same_in_every_dialect(
    tmp_path_factory, separator, quote, case, above, between, encoding, line_end
):
    path = tmp_path_factory.getbasetemp() / "table.txt"
    for text, read in TABLES:
        path.write_text(text.replace(" ", ","))
        expected = read(path)
        header, first, second = (
            separator.join(quote + cell + quote for cell in line.split())
            for line in text.split("\n")
        )
        header = case(header)
        saved = f"{above}{header}\n{first}\n{between.format(header=header)}{second}\n"
        path.write_bytes(saved.replace("\n", line_end).encode(encoding))
        assert read(path) == expected and len(expected) == 2


@pytest.mark.parametrize(
    ("plain", "stated"),
    [
        ("5400 1.5 3.14159265", "Pb(h) x(lt-ms) psi(turns)\n1.5 1500 0.5"),
        ("0.001 1.5 3.14159265", "# ANGULAR_VELOCITY (rad/h) X (s) ORB_PHASE (deg)\n3.6 1.5 180"),
    ],
)
def test_a_banks_units_are_converted(tmp_path, plain, stated):
    rows = []
    for text in (plain, stated):
        (tmp_path / "bank.txt").write_text(text)
        rows.append(read_templates(tmp_path / "bank.txt", None)[0])
    assert rows[1] == pytest.approx(rows[0], abs=1e-8)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("n (Hz) x phi\n0.001 1 1", "n is in 'Hz'"),
        ("Pb phase x\n7200 0.5 1", "phase stands in column 2. Order the columns as n or Pb, x, "),
        ("Pb (h) x phi\n2 1 1", "Pb cannot be the first column of the peasoup format"),
        ("# the angles are in degrees\n0.001 1 1", "not clear which column is in degrees"),
    ],
)
def test_a_banks_unit_that_cannot_be_converted_is_refused(tmp_path, text, cause):
    (tmp_path / "bank.txt").write_text(text)
    with pytest.raises(InputError, match=f"line 1: .*{cause}"):
        read_templates(tmp_path / "bank.txt", "peasoup")
