import ast
from pathlib import Path

import bayespen

ROOT = Path(bayespen.__file__).parent
LAYERS = [
    {"kernels"},
    {"relationship"},
    {"io"},
    {"model"},
    {"likelihood"},
    {"penalties", "statistics"},
    {"reml"},
    {"bayes", "tuning"},
    {"study"},
    {"report"},
    {"store"},
    {"cli", "__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def test_imports_run_one_way():
    upward = []
    for file in ROOT.rglob("*.py"):
        own = LEVEL.get(file.relative_to(ROOT).with_suffix("").parts[0], 0)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("bayespen."):
                upward += [(file.name, node.module)] * (
                    LEVEL.get(node.module.split(".")[1], 0) > own
                )
    assert not upward


def test_every_public_name_loads_and_is_documented():
    for name in bayespen.__all__:
        assert getattr(bayespen, name).__doc__, name
