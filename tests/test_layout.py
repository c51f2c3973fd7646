"""The rules of docs/architecture.md that a program can check."""

import ast
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Named tuples have these.
PUBLIC = {"_replace", "_asdict", "_fields"}


def test_imports_go_one_way():
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "3 kept" in done.stdout, done.stdout + done.stderr


def test_a_member_with_an_underscore_is_used_only_in_its_own_module():
    strangers = []
    for file in (ROOT / "psjax").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        members = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in members if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {getattr(node.target, "id", "") for node in nodes if isinstance(node, ast.AnnAssign)}
        private = {node.attr for node in members if node.attr[0] == "_" and node.attr[-1] != "_"}
        strangers += [f"{file.name}: {name}" for name in private - own - PUBLIC]
    assert strangers == []
