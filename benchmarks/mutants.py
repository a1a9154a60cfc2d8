"""Mutation tests of the code that keeps the laser safe. Not on Windows; about twenty minutes.

    python benchmarks/mutants.py [WORD...]    all, or those whose name holds one of the words

Each mutant is one small change to a copy of `drivers/safety/`, `laser_base.py` or
`lasers/voltage_driven.py`: a statement, an argument or a lock left out, a condition forced, an
operator swapped, a number ten times larger or smaller. The tests in `tests/drivers/safety/quick/`
must then fail. `mutants_harmless.txt` says why each that passes can give no more light and no
later switch-off. Any other is printed, and the exit status is 1.

mutmut leaves out constants and decorated functions, and neither it nor Cosmic Ray leaves out a
statement, such as `self.off()`.
"""

import ast
import compileall
import copy
import gc
import importlib
import itertools
import os
import re
import resource
import shutil
import signal
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import _pytest.config
import pytest

_ROOT = Path(__file__).parents[1]
_TESTS = "tests/drivers/safety/quick"
_OUTSIDE_SAFETY = ("drivers/laser_base.py", "drivers/lasers/voltage_driven.py")
_CPU_S, _PATIENCE_S = 5, 60
_LOADED_ONCE = (
    "ctypes.wintypes",
    "filelock",
    "pdb",
    "pyvisa",
    "secrets",
    "serial",
    "unittest.mock",
)
_PAIRS = (
    "Lt LtE",
    "Gt GtE",
    "Eq NotEq",
    "Is IsNot",
    "Add Sub",
    "Mult Div",
    "And Or",
    "BitOr BitAnd",
)
_SWAPS = {
    getattr(ast, one): [getattr(ast, other)]
    for pair in _PAIRS
    for one, other in itertools.permutations(pair.split())
}
_NOT_CODE = ("annotation", "returns", "decorator_list", "bases", "exc")


def _changed(node: ast.AST, **fields: object) -> ast.AST:
    vars(other := copy.copy(node)).update(fields)
    return other


def _without_one(items: list[ast.AST]) -> list[list[ast.AST]]:
    return [[each for each in items if each is not gone] for gone in items]


def _variants(node: ast.AST) -> Iterator[ast.AST]:
    """What may stand in this node's place."""
    match node:
        case ast.Expr(value=ast.Call()) | ast.Raise() | ast.Return() | ast.AugAssign():
            yield ast.Pass()
        case ast.Assign(targets=[ast.Attribute() | ast.Tuple() | ast.Subscript(), *_]):
            yield ast.Pass()
        case ast.While(test=ast.Constant()):
            yield _changed(node, test=ast.Constant(False))
        case ast.If() | ast.IfExp() | ast.While():
            yield from (_changed(node, test=ast.Constant(forced)) for forced in (True, False))
        case ast.With(items=items, body=body):
            for kept in _without_one(items):
                yield _changed(node, items=kept) if kept else ast.If(ast.Constant(True), body, [])
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(value=int(value)):
            yield from map(ast.Constant, (value * 10, value - 1) if value else (1,))
        case ast.Constant(value=float(value)):
            yield from map(ast.Constant, (value * 10, value / 10) if value else (1.0,))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            yield operand
        case ast.Compare(ops=ops):
            for at, op in enumerate(ops):
                for swap in _SWAPS.get(type(op), ()):
                    yield _changed(node, ops=[*ops[:at], swap(), *ops[at + 1 :]])
        case ast.Call(func=ast.Name("min" | "max" | "abs"), args=arguments):
            yield from arguments
        case ast.Call(keywords=keywords):
            yield from (_changed(node, keywords=kept) for kept in _without_one(keywords))
    if isinstance(node, ast.BoolOp):
        yield from node.values
    if isinstance(node, ast.BoolOp | ast.BinOp | ast.AugAssign):
        yield from (_changed(node, op=swap()) for swap in _SWAPS.get(type(node.op), ()))


def _head(statement: ast.AST) -> list[str]:
    return re.findall(r"\w+\s*|\W\s*", ast.unparse(statement).partition("\n")[0])


def _difference(old: list[str], new: list[str]) -> str:
    """Such as `if left_s [<= → <]0.1:`, with a little of what stands around the change."""

    def alike(one: list[str], other: list[str]) -> int:
        return len(list(itertools.takewhile(bool, map(str.__eq__, one, other))))

    start = alike(old, new)
    same = alike(old[start:][::-1], new[start:][::-1])
    before, after = "".join(old[:start])[-30:], "".join(old[len(old) - same :])[:15]
    was, now = ("".join(each[start : len(each) - same])[:60].strip() for each in (old, new))
    return f"{before}[{was} → {now}]{after}".strip()


def _mutate(node: ast.AST, where: str, line: ast.AST) -> Iterator[str]:
    """Change the tree in place, and yield each change's name while it is in force."""
    if isinstance(node, ast.FunctionDef):
        where = f"{where.split()[0]} {node.name}"
    for field, value in list(ast.iter_fields(node)):
        children = value if isinstance(value, list) else [value]
        for at, child in enumerate(children):
            if field in _NOT_CODE or not isinstance(child, ast.AST):
                continue
            if isinstance(child, ast.JoinedStr):  # only words
                continue
            own = child if isinstance(child, ast.stmt) else line
            before = _head(own) if isinstance(child, ast.stmt | ast.expr) else []
            for variant in (*_variants(child), child):
                children[at] = variant
                setattr(node, field, children if isinstance(value, list) else variant)
                if variant is not child:
                    after = _head(variant if own is child else own)
                    yield f"{where}: {_difference(before, after)}"
            yield from _mutate(child, where, own)


def _passes(top: Path, module: str = "guard") -> bool:
    """Run the tests in a forked child, which has pytest loaded already."""
    files = sorted(map(str, (top / _TESTS).glob("test_*.py")))
    own = [name for name in files if module in Path(name).name]
    if not (child := os.fork()):
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        gc.disable()
        resource.setrlimit(resource.RLIMIT_CPU, (_CPU_S, _CPU_S))
        signal.alarm(_PATIENCE_S)
        options = ["-x", "--tb=no", "--assert=plain", "-pno:cacheprovider"]
        options += ["-pno:unraisableexception"]  # It collects garbage five times over.
        options += ["-c", str(top / "pyproject.toml"), "--basetemp", str(top.parent / "pytest")]
        rest = [name for name in files if name not in own]
        os._exit(any(pytest.main(options + some) for some in (own, rest) if some))
    return os.waitpid(child, 0)[1] == 0


def _copy(scratch: Path) -> Path:
    """The package to mutate, which this process and its children then import."""
    top = scratch / "fsoharq"
    for folder in ("drivers", "tests/support", _TESTS):
        shutil.copytree(_ROOT / folder, top / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (*_ROOT.glob("*.py"), _ROOT / "pyproject.toml"):
        shutil.copy(path, top)
    compileall.compile_dir(top, quiet=1)
    sys.path.insert(0, str(scratch))
    sys.dont_write_bytecode = True
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    return top


def main(scratch: Path, words: list[str]) -> int:
    for name in (*_LOADED_ONCE, *(f"_pytest.{each}" for each in _pytest.config.default_plugins)):
        importlib.import_module(name)
    top, seen, names = _copy(scratch), Counter[str](), Counter[str]()
    harmless = Path(__file__).with_name("mutants_harmless.txt").read_text("utf-8").splitlines()
    if not _passes(top):
        sys.exit(f"The tests in {_TESTS} fail with no mutation.")
    for path in [top / each for each in _OUTSIDE_SAFETY] + sorted(top.glob("drivers/safety/*.py")):
        tree = ast.parse(source := path.read_text())
        for name in _mutate(tree, path.stem, tree):
            names[name] += 1
            name += f" ({names[name]})" * (names[name] > 1)
            if words and not any(word in name for word in words):
                continue
            path.write_text(ast.unparse(tree))
            if not _passes(top, path.stem):
                seen["caught"] += 1
            elif name in harmless:
                seen["harmless"] += 1
            else:
                seen["unexplained"] += 1
                print(name, flush=True)
        path.write_text(source)
        compileall.compile_file(path, quiet=1)
    print(f"{seen.total()} mutants:", ", ".join(f"{count} {kind}" for kind, count in seen.items()))
    return bool(seen["unexplained"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(main(Path(folder), sys.argv[1:]))
