"""Each folder imports only from those before it, as docs/architecture.md says."""

import ast
import re
from pathlib import Path

import msmbayes as mb

PACKAGE = Path(mb.__file__).parent
PAGE = Path(__file__).parent.parent / "docs" / "architecture.md"


def test_imports_follow_the_table_of_folders():
    rows = re.findall(r"^\| (`.*?) \|", PAGE.read_text("utf-8"), re.MULTILINE)
    rank = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}

    def level(name):
        return 0 if name.startswith("_") else rank[name]

    backward = [
        (path.name, node.module)
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ImportFrom)
        and node.module.startswith("msmbayes.")
        and path != PACKAGE / "__init__.py"
        and level(node.module.split(".")[1]) > level(Path(path.relative_to(PACKAGE).parts[0]).stem)
    ]
    assert not backward
