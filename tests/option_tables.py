"""Write the manual's tables of options from the commands: ``python -m tests.option_tables``.

A table stands between ``<!-- options of COMMAND -->`` and ``<!-- end -->``. It lists the command's
own options, or with ``COMMAND: HEADING`` those under that heading of its help. A closing
``, but --FLAG --FLAG`` leaves out those that the manual explains elsewhere.
"""

import re
from pathlib import Path

from localcov.cli.app import command_named
from localcov.cli.options import OWN, REQUIRED

PAGES = sorted(Path(__file__).parents[1].glob("docs/reference/*.md"))
MARKED = re.compile(
    r"(<!-- options of (\w+)(?:: ([\w ]+))?(?:, but ([\w -]+))? -->\n).*?(?=<!-- end -->)",
    re.DOTALL,
)
#: These mean the same in every command, and tables.md or inputs.md explains them.
COMMON = "--value --x --y --crs --sheet --decimal --date-format --band --var --nodata --quiet"


def table(name, heading, left_out):
    options = [option for option in command_named(name).options.values() if not option.positional]
    flags = {option.name: option.flags[0] for option in options}

    def as_code(quoted):
        return f"`{flags.get(quoted[1], quoted[1])}`"

    rows = ["| option | effect |", "| --- | --- |"]
    for option in options:
        if option.group == heading and option.flags[0] not in f"{COMMON} {left_out}".split():
            typed, default = option.flags[0], None if option.default is REQUIRED else option.default
            if option.type is not bool:
                is_choice = option.metavar.islower()
                typed += f" {option.metavar if is_choice or default is None else default}"
            cells = typed, re.sub(r'``"?(.*?)"?``', as_code, option.description)
            rows.append("| `{}` | {} |".format(*(cell.replace("|", r"\|") for cell in cells)))
    return "".join(f"{row}\n" for row in rows)


def rewritten(page):
    def filled(found):
        return found[1] + table(found[2], found[3] or OWN, found[4] or "")

    return MARKED.sub(filled, page.read_text())


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(rewritten(page))
