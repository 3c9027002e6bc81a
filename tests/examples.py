"""Run the examples of a page of the manual.

``python -m tests.examples [RECIPE ...]`` runs the recipes on the files in LOCALCOV_DATA, and
remakes their pictures: the NAME.png that a recipe draws becomes docs/images/recipe-NAME.png.
"""

import contextlib
import io
import os
import re
import shlex
import sys
import tempfile
from pathlib import Path

import pandas as pd

from localcov.cli.app import run
from tests.methods.fill.farmland import Farmland

ROOT = Path(__file__).parents[1]
RECIPES = sorted(ROOT.glob("docs/recipes/*.md"))
_BLOCK = re.compile(r"^```(python|sh|output)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]\d+)?")


def blocks(page):
    """The language and text of each Python, shell and output block."""
    return _BLOCK.findall(page.read_text())


def pictures(recipe):
    return re.findall(r"\(\.\./images/recipe-(.*?\.png)\)", recipe.read_text())


def link_files(recipe, data):
    """Put the files that a recipe names in the current folder, with a shapefile's sidecars."""
    if "items.json" in recipe.read_text():
        Farmland().write(".")
    for name in pd.read_csv(ROOT / "tests/data_files.csv")["file"].map(Path):
        if len(name.parts) == 2 and f"{name.stem}." in recipe.read_text():
            Path(name.name).symlink_to(data / name)


def follow(page):
    """Run a page's Python and ``localcov`` lines in the current folder.

    Returns all that they printed, and the lines of its output blocks that the block before did not.
    """
    names, printed, unseen = {"__name__": "example"}, [], []
    for language, text in blocks(page):
        if language == "output":
            lines = printed[-1].splitlines()
            unseen += [a for a in text.splitlines() if not any(agree(a, b) for b in lines)]
            continue
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(out):
            if language == "python":
                exec(compile(text, page.name, "exec"), names)
            else:
                for line in text.replace("\\\n", "").splitlines():
                    words = shlex.split(line, True)
                    if words[:1] == ["localcov"]:
                        assert run(words[1:]) == 0, (line, out.getvalue())
        printed.append(out.getvalue())
    return "".join(printed), unseen


def agree(shown, printed):
    """Whether two lines have the same words, and numbers within 3% or a unit in the last place."""
    shown, printed = (re.sub(r"localcov [\d.]+", "", line).strip() for line in (shown, printed))
    if _NUMBER.sub("#", shown) != _NUMBER.sub("#", printed):
        return False
    for texts in zip(_NUMBER.findall(shown), _NUMBER.findall(printed), strict=True):
        a, b = (float(text.replace(",", "")) for text in texts)
        last_place = 10.0 ** -len(texts[0].partition(".")[2])
        if abs(a - b) > max(0.03 * abs(a), 1.01 * last_place):
            return False
    return True


def main():
    from tests.view.pictures import keep

    data = Path(os.environ["LOCALCOV_DATA"]).resolve()
    for recipe in RECIPES:
        if recipe.stem in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                link_files(recipe, data)
                printed, unseen = follow(recipe)
                print(printed, *(f"{recipe.name} is out of date: {u}" for u in unseen), sep="\n")
                for name in pictures(recipe):
                    keep(name, f"recipe-{name}", 1100, 850)


if __name__ == "__main__":
    main()
