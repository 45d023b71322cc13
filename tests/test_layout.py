"""The rules of the layout, read from the source. Each is also shown to catch a planted fault."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from textwrap import dedent

import pytest

ROOT = Path(__file__).parents[1]

# From top to bottom. A package may import from the rows below its own, and not from its neighbours in a row.
LAYERS = [
    ("cli", "web"),
    ("jobs",),
    ("comparison",),
    ("tasks",),
    ("automatic",),
    ("noise",),
    ("convex",),
    ("solvers",),
    ("priors",),
    ("networks",),
    ("fidelity",),
    ("operators",),
    ("native", "gpu"),
    ("io",),
    ("_tensors", "_devices"),
    ("_bundled", "_openmp", "_heap", "_lockstep"),
    ("diagnostics",),
    ("errors", "remedies"),
]
DEPTH = {f"pnp.{name}": depth for depth, row in enumerate(LAYERS) for name in row}
FIELDS = ("image", "ct", "mri")
WITH_FIELDS = ("pnp.tasks", "pnp.io")
FRONTS = {"pnp.cli", "pnp.web"}
WITHOUT_TORCH = {"pnp.io", "pnp.native"}
SHARED_MODULES = {"pnp._tensors", "pnp._devices", "pnp._bundled", "pnp._openmp", "pnp._heap", "pnp._lockstep"}


class Source:
    """Parsed modules by their dotted names, from a mapping of paths to text."""

    def __init__(self, files):
        self.trees = {}
        self.folders = {}
        for path, text in files.items():
            parts = Path(path).with_suffix("").parts
            module = ".".join(parts).removesuffix(".__init__")
            self.trees[module] = ast.parse(dedent(text))
            self.folders[module] = parts[:-1]

    def nodes(self, module, kind):
        return [node for node in ast.walk(self.trees[module]) if isinstance(node, kind)]

    def imports(self, module):
        """Pairs (name in the module, full dotted name), also from inside functions and under TYPE_CHECKING."""
        for node in self.nodes(module, ast.Import):
            for alias in node.names:
                yield alias.asname or alias.name, alias.name
        for node in self.nodes(module, ast.ImportFrom):
            origin = []
            if node.level:
                folder = self.folders[module]
                origin += folder[: len(folder) + 1 - node.level]
            if node.module:
                origin.append(node.module)
            for alias in node.names:
                yield alias.asname or alias.name, ".".join([*origin, alias.name])

    def module_of(self, name):
        """The module that a dotted name lies in, or "" if it is not ours."""
        while name and name not in self.trees:
            name = name.rpartition(".")[0]
        return name

    def find_class(self, module, name):
        """(module, node) of the class that `name` means in `module`, following imports; None if it is not ours."""
        for node in self.nodes(module, ast.ClassDef):
            if node.name == name:
                return module, node
        for local, full in self.imports(module):
            if name == local or name.startswith(f"{local}."):
                full += name.removeprefix(local)
                origin = self.module_of(full)
                if origin and origin != module:
                    return self.find_class(origin, full.removeprefix(f"{origin}."))
        return None

    def ancestors(self, module, node):
        for base in node.bases:
            if isinstance(base, ast.Subscript):  # a generic class
                base = base.value
            found = self.find_class(module, ast.unparse(base))
            if found and found[1] is not node:
                yield found
                yield from self.ancestors(*found)


def package(name):
    return ".".join(name.split(".")[:2])


def field_of(name):
    if package(name) in WITH_FIELDS and name != package(name):
        return name.split(".")[2]
    return None


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_definitions(scope):
    """The private names that a module or class defines in its body, or assigns as attributes of `self`."""
    names = set()
    for statement in scope.body:
        if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names.add(statement.name)
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            stored = [node for node in ast.walk(statement) if isinstance(getattr(node, "ctx", None), ast.Store)]
            names.update(node.id for node in stored if isinstance(node, ast.Name))
    for node in ast.walk(scope):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            names.add(node.attr)
    return set(filter(is_private, names))


def attributes_used(scope):
    """Pairs (object, attribute), whether written with a dot or through `getattr` and its kin."""
    for node in ast.walk(scope):
        if isinstance(node, ast.Attribute):
            yield node.value, node.attr
        by_name = isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr", "hasattr")
        if by_name and isinstance(node.args[1], ast.Constant):
            yield node.args[0], node.args[1].value


def wrong_way_imports(source):
    for module in source.trees:
        own = package(module)
        if not own.startswith("pnp."):
            continue
        if own not in DEPTH:
            yield f"{own} has no place in the layers"
            continue
        for _, name in source.imports(module):
            top = name.split(".")[0]
            if top == "lab" or (top == "torch" and own in WITHOUT_TORCH):
                yield f"{module} imports {name}"
            if top == "pnp" and not may_import(module, package(name)):
                yield f"{module} imports {name}"


def may_import(module, target):
    own = package(module)
    if target not in DEPTH:  # `pnp` itself, which offers everything below the fronts
        return own in FRONTS
    if (own, target) == ("pnp.cli", "pnp.web"):  # one of the commands starts the web front
        return True
    return target == own or DEPTH[target] > DEPTH[own]


def imports_between_fields(source):
    """`pnp.tasks.generic` stands above the fields, and may use them all."""
    for module in source.trees:
        own = field_of(module)
        if own not in FIELDS:
            continue
        for _, name in source.imports(module):
            if field_of(name) in {*FIELDS, "generic"} - {own}:
                yield f"{module} imports {name}"


def import_cycles(source):
    graph = {}
    for module in source.trees:
        graph[module] = {source.module_of(name) for _, name in source.imports(module)} - {module, ""}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        yield " <- ".join(error.args[1])


def private_imports(source):
    for module in source.trees:
        for _, name in source.imports(module):
            if not source.module_of(name) or package(name) == package(module):
                continue
            parts = name.split(".")
            if package(name) in SHARED_MODULES:
                parts = parts[2:]
            if any(map(is_private, parts)):
                yield f"{module} imports {name}"


def private_attributes(source):
    """Types are not known here, so an attribute is foreign if only other packages define its name."""
    owners = {}
    for module in source.trees:
        for scope in source.nodes(module, ast.Module | ast.ClassDef):
            for name in private_definitions(scope):
                owners.setdefault(name, set()).add(package(module))
    for module, tree in source.trees.items():
        for _, name in attributes_used(tree):
            if name in owners and package(module) not in owners[name]:
                yield f"{module} uses {name} of {sorted(owners[name])}"


def private_inheritance(source):
    for module in source.trees:
        for node in source.nodes(module, ast.ClassDef):
            inherited = {name for owner, name in attributes_used(node) if ast.unparse(owner) in ("self", "super()")}
            touched = private_definitions(node) | inherited
            for origin, ancestor in source.ancestors(module, node):
                if package(origin) != package(module):
                    for name in sorted(touched & private_definitions(ancestor)):
                        yield f"{module}.{node.name} overrides or uses {ancestor.name}.{name}"


RULES = [
    wrong_way_imports,
    imports_between_fields,
    import_cycles,
    private_imports,
    private_attributes,
    private_inheritance,
]


@pytest.fixture(scope="module")
def project():
    paths = [*ROOT.glob("pnp/**/*.py"), *ROOT.glob("lab/**/*.py")]
    source = Source({path.relative_to(ROOT): path.read_text(encoding="utf-8") for path in paths})
    assert {"pnp.operators.base", "lab.benchmark"} <= source.trees.keys()
    return source


@pytest.mark.parametrize("rule", RULES)
def test_the_project_keeps_the_rule(rule, project):
    faults = sorted(set(rule(project)))
    assert not faults, "\n".join(faults)


SOUND = {
    "pnp/_tensors.py": "def dot(): ...",
    "pnp/operators/__init__.py": "from pnp.operators.base import Operator",
    "pnp/operators/inverse.py": "_STEPS = 4",
    "pnp/operators/base.py": """
        from pnp._tensors import dot
        from pnp.operators.inverse import _STEPS
        class Operator:
            _trusted = False
            def __init__(self):
                self._norm = 1
            def _forward(self): ...
    """,
    "pnp/solvers/admm.py": """
        import torch
        from pnp.operators import Operator
        class Metric(Operator):
            def _own(self, state):
                return state._replace(x=torch._C)
    """,
}
SUBCLASS = "from pnp.operators import Operator\nclass Mine(Operator):\n    "
PLANTED = [
    (wrong_way_imports, "pnp/operators/blur.py", "from pnp.solvers import admm"),
    (wrong_way_imports, "pnp/operators/blur.py", "def late():\n    from ..solvers import admm"),
    (wrong_way_imports, "pnp/jobs/run.py", "import pnp"),
    (wrong_way_imports, "pnp/web/app.py", "import pnp.cli"),
    (wrong_way_imports, "pnp/cli/main.py", "import lab.training"),
    (wrong_way_imports, "pnp/io/images.py", "from torch import Tensor"),
    (wrong_way_imports, "pnp/unplaced.py", ""),
    (imports_between_fields, "pnp/tasks/ct/cone/solve.py", "from pnp.tasks.image.rules import blur"),
    (imports_between_fields, "pnp/tasks/mri/inputs.py", "from pnp.io.ct.angles import read_angles"),
    (imports_between_fields, "pnp/tasks/mri/task.py", "from ..generic import reconstruct"),
    (import_cycles, "pnp/operators/inverse.py", "if TYPE_CHECKING:\n    from pnp.operators.base import Operator"),
    (import_cycles, "pnp/operators/inverse.py", "def late():\n    from . import Operator"),
    (private_imports, "lab/benchmark/speed.py", "from pnp.operators.inverse import _STEPS as STEPS"),
    (private_imports, "pnp/solvers/hqs.py", "from pnp._tensors import _helper"),
    (private_attributes, "pnp/solvers/hqs.py", "def step(A):\n    return A._forward()"),
    (private_attributes, "pnp/solvers/hqs.py", "def step(A):\n    A._norm = 2"),
    (private_attributes, "lab/benchmark/speed.py", "getattr(A, '_trusted')"),
    (private_attributes, "pnp/solvers/hqs.py", "from pnp.operators import inverse\ninverse._STEPS"),
    (private_inheritance, "pnp/convex/matrix.py", SUBCLASS + "def _forward(self): ..."),
    (private_inheritance, "pnp/convex/matrix.py", SUBCLASS + "_trusted = True"),
    (private_inheritance, "pnp/convex/matrix.py", SUBCLASS + "def reset(self):\n        self._norm = None"),
    (private_inheritance, "lab/benchmark/a.py", "import pnp.solvers.admm as m\nclass A(m.Metric):\n    _trusted = 1"),
]


@pytest.mark.parametrize(("rule", "path", "text"), PLANTED)
def test_a_planted_fault_is_caught(rule, path, text):
    assert not list(rule(Source(SOUND)))
    assert list(rule(Source(SOUND | {path: text})))
