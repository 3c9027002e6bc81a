"""The real files are those that data_files.csv lists."""

import csv
import hashlib
import re
from pathlib import Path

TESTS = Path(__file__).parent
ROWS = list(csv.DictReader((TESTS / "data_files.csv").read_text(encoding="utf-8").splitlines()))


def test_the_files_have_their_checksums(data):
    found = {row["file"]: hashlib.sha256((data / row["file"]).read_bytes()) for row in ROWS}
    assert not [row["file"] for row in ROWS if found[row["file"]].hexdigest() != row["sha256"]]


def test_every_file_that_a_test_names_is_listed_with_source_and_credit():
    assert all(all(row.values()) for row in ROWS)
    listed = {"/".join(row["file"].split("/")[:2]) for row in ROWS}
    folders = "|".join({name.split("/")[0] for name in listed})
    code = "".join(file.read_text(encoding="utf-8") for file in TESTS.rglob("*.py"))
    named = set(re.findall(rf'"((?:{folders})/\w+\.[\w.]+)"', code))
    assert named
    assert named <= listed
