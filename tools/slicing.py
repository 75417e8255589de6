"""Which cells does a cell of a bundled notebook need? This is program slicing, by the names that are read and written.

The cells are traced in order. For each name we keep its *writers*: the cells that made its present value. A cell needs
the writers of every name that it reads. A function's body counts where the function is used, not where it is defined.

A change in place makes a cell a writer too, if the code shows it: `x[k] = ...`, `x.a = ...`, `x += ...`, a call such
as `x.append(...)` or `fill(x)` whose value is not used, and any use of a random generator.

Python has many other ways to change a value, so the answer is only a proposal, which `record_slices.py` tests. If a
proposal fails that test, write the notebook's cell more plainly. Do not add a case here.
"""

import ast
import re
import symtable
from collections.abc import Collection, Iterable, Sequence
from functools import cache

from momentlab.running.cells import Cell

# Cells whose effects no name shows: the check of the parameters, the shared random stream, and the report's writing.
ALWAYS_RUN = re.compile(r"\bglobals\(|\brandom\.(?!default_rng)|\.finish\(\)")


def needed_cells(cells: Sequence[Cell], targets: Collection[int]) -> frozenset[int]:
    """The indices of the `targets`, and of every cell that they need, however indirectly."""
    needs = _direct_needs(tuple(cell.source if cell.is_code else "" for cell in cells))
    needed = set(targets)
    for index, cell in reversed(list(enumerate(cells))):
        if cell.is_code and ("parameters" in cell.tags or ALWAYS_RUN.search(cell.source)):
            needed.add(index)
        if index in needed:
            needed |= needs[index]
    return frozenset(needed)


@cache
def _direct_needs(sources: tuple[str, ...]) -> list[set[int]]:
    """For each cell, the writers of the names that it reads."""
    tracer = _DependencyTracer()
    return [tracer.cell(index, ast.parse(source).body) for index, source in enumerate(sources)]


class _DependencyTracer:
    """Finds the reaching definitions of each name, by cell. It must be given the cells in order."""

    def __init__(self) -> None:
        self.writers: dict[str, set[int]] = {}
        self.functions: dict[str, ast.FunctionDef] = {}
        # For each name, those whose objects change with its own, as a figure does with its axes.
        self.aliases: dict[str, set[str]] = {}
        self.generators: set[str] = set()
        # The library's names and the report join these, since no figure depends on an earlier figure.
        self.never_mutated = {"print", "display"}

    def cell(self, index: int, statements: Iterable[ast.stmt]) -> set[int]:
        self.index = index
        self.needs: set[int] = set()
        for statement in statements:
            self._statement(statement)
        return self.needs

    def _statement(self, node: ast.AST) -> None:
        if isinstance(node, ast.For):
            self._branch([ast.Assign([node.target], node.iter, lineno=0), *node.body])
            self._branch(node.orelse)
        elif isinstance(node, ast.If | ast.While):
            self._use(node.test)
            self._branch(node.body)
            self._branch(node.orelse)
        elif isinstance(node, ast.FunctionDef):
            self._bind({node.name})
            self.functions[node.name] = node
        else:
            self._use(node)
            self._assign(node)

    def _branch(self, statements: Iterable[ast.AST]) -> None:
        """Statements that may not run, so that the earlier writers still count after them."""
        before = dict(self.writers)
        for statement in statements:
            self._statement(statement)
        for name, writers in before.items():
            self.writers[name] = self.writers[name] | writers

    def _use(self, node: ast.AST, call_stack: frozenset[str] = frozenset()) -> None:
        """Note what a piece of code reads and changes, and do the same for the body of each function that it names.

        `call_stack` holds the names of the functions that are being followed, so that a recursive one is followed once.
        """
        read, _ = _read_and_bound_names(node)
        mutated = self._mutated_names(node)
        for name in read | (mutated if not call_stack else set()):
            self.needs |= self.writers.get(name, set())
        if call_stack:  # a function's own variables are not the notebook's
            mutated &= read
        for name in mutated | (read & self.generators):
            for alias in {name} | self.aliases.get(name, set()):
                self.writers[alias] = self.writers.get(alias, set()) | {self.index}
        for name in (read & self.functions.keys()) - call_stack:
            self._use(self.functions[name], call_stack | {name})

    def _mutated_names(self, node: ast.AST) -> set[str]:
        objects: list[ast.AST] = []
        for part in ast.walk(node):
            if isinstance(part, ast.Subscript | ast.Attribute) and not isinstance(part.ctx, ast.Load):
                objects.append(part)
            elif isinstance(part, ast.AugAssign):
                objects.append(part.target)
            elif isinstance(part, ast.Expr) and isinstance(call := part.value, ast.Call):
                if isinstance(call.func, ast.Attribute):
                    objects.append(call.func)
                elif _base_name(call.func) not in self.never_mutated:
                    objects += [*call.args, *(keyword.value for keyword in call.keywords)]
        return set(map(_base_name, objects)) - self.never_mutated - {""}

    def _assign(self, node: ast.AST) -> None:
        _, bound = _read_and_bound_names(node)
        self._bind(bound)
        code = ast.unparse(node)
        if re.match(r"(import|from) momentlab|\w+ = Report\(", code):
            self.never_mutated |= bound
        if "default_rng(" in code:
            self.generators |= bound
        if isinstance(node, ast.Assign):
            origin = _base_name(node.value)
            shared = bound | ({origin} | self.aliases.get(origin, set()) if origin else set())
            self.aliases |= dict.fromkeys(bound, shared)

    def _bind(self, names: set[str]) -> None:
        for name in names:
            self.writers[name] = {self.index}
            self.functions.pop(name, None)
            self.aliases.pop(name, None)


def _base_name(node: ast.AST) -> str:
    """The name of the object that an expression such as axes[0].title is a part of. It is empty if there is none."""
    while isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return node.id if isinstance(node, ast.Name) else ""


class _AsGenerators(ast.NodeTransformer):
    """Rewrites comprehensions as generator expressions.

    From Python 3.12 on, `symtable` counts a comprehension's variables among the notebook's names. A generator's are
    still its own.
    """

    def visit(self, node: ast.AST) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node, ast.DictComp):
            return ast.GeneratorExp(ast.Tuple([node.key, node.value], ast.Load()), node.generators)
        if isinstance(node, ast.ListComp | ast.SetComp):
            return ast.GeneratorExp(node.elt, node.generators)
        return node


@cache  # a function's body is read at each use
def _read_and_bound_names(node: ast.AST) -> tuple[set[str], set[str]]:
    """The notebook's names that a piece of code reads, at any depth, and those that it binds."""
    top = symtable.symtable(ast.unparse(_AsGenerators().visit(ast.parse(ast.unparse(node)))), "cell", "exec")
    read = {symbol.get_name() for symbol in top.get_symbols() if symbol.is_referenced()}
    bound = {symbol.get_name() for symbol in top.get_symbols() if symbol.is_assigned() or symbol.is_imported()}
    scopes = top.get_children()
    for scope in scopes:  # the list grows as the loop goes
        scopes += scope.get_children()
        read |= {symbol.get_name() for symbol in scope.get_symbols() if symbol.is_global()}
    return read, bound
