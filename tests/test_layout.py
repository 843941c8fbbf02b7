import ast
import graphlib
from pathlib import Path

import bayespen

ROOT = Path(bayespen.__file__).parent
# Each part imports only those before it. Single modules, such as `errors`, go with the first.
ORDER = [
    "kernels",
    "relationship",
    "io",
    "model",
    "likelihood",
    "statistics",
    "report",
    "penalties",
    "optimizer",
    "priors",
    "tuning",
    "reml",
    "uncertainty",
    "prediction",
    "bayes",
    "distributions",
    "comparison",
    "study",
    "store",
    "pooling",
    "extending",
    "cli",
    "__main__",
]


def imports():
    """Each module, with the package's modules that it imports anywhere, for typing too."""
    files = {".".join(f.relative_to(ROOT).with_suffix("").parts): f for f in ROOT.rglob("*.py")}
    found = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("bayespen."):
                module = node.module.removeprefix("bayespen.")
                for alias in node.names:
                    options = (f"{module}.{alias.name}", module, f"{module}.__init__")
                    found[name].add(next(option for option in options if option in files))
    return found


def level(module):
    part, _, rest = module.partition(".")
    return ORDER.index(part) if rest or part in ORDER else 0


def test_imports_run_one_way():
    graph = imports()
    assert not [(a, b) for a, used in graph.items() for b in used if level(b) > level(a)]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_drawing_uses_no_method():
    used = {b for a, each in imports().items() if a.startswith("report.") for b in each}
    assert not [module for module in used if module.startswith(("likelihood", "model"))]
