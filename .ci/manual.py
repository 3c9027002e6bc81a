"""What MkDocs needs to make a site of the README, the manual and the docstrings."""

import inspect
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


class FullDocstrings(griffe.Extension):
    """Take docstrings from the imported functions, in which the shared entries are filled in."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if func.docstring and "$" in func.docstring.value and func.parent.is_module:
            func.docstring.value = inspect.getdoc(griffe.dynamic_import(func.path))


def on_files(files, config):
    """Add what the manual links to outside its folder. The README is the first page."""
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in ROOT / "LICENSE", ROOT / "tests/data_files.csv", *ROOT.glob("notebooks/*.ipynb"):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))


def on_page_markdown(markdown, page, **_):
    up = "../" * page.file.src_uri.count("/")
    return markdown.replace(f"]({up}../", f"]({up}").replace("README.md", "index.md")
