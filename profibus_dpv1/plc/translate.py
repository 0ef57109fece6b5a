"""From a block's Python to typed statements, which each PLC language renders.

It knows assignments, ``if``, the operators and conversions in the tables below, and calls of the block's own
methods, which it expands in place. A literal or a name from outside the block is a constant.
"""

from __future__ import annotations

import ast
import functools
import inspect
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

from profibus_dpv1.plc.language import Block, Scalar


@dataclass(frozen=True)
class Constant:
    """``type`` is empty for a whole number until its place decides it."""

    value: Scalar
    type: str
    name: str = ""


@dataclass(frozen=True)
class Name:
    name: str
    type: str


@dataclass(frozen=True)
class Operation:
    """``operator`` is spelled as in Structured Text; a conversion has its function's name."""

    operator: str
    operands: tuple[Expression, ...]
    type: str


Expression = Constant | Name | Operation


@dataclass(frozen=True)
class Assignment:
    target: Name
    value: Expression


@dataclass(frozen=True)
class If:
    condition: Expression
    then: tuple[Statement, ...]
    otherwise: tuple[Statement, ...]


@dataclass(frozen=True)
class Comment:
    text: str


Statement = Assignment | If | Comment

COMPARISONS = {ast.Eq: "=", ast.NotEq: "<>", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_ARITHMETIC = {
    ast.Add: ("+", "DINT REAL"),
    ast.Sub: ("-", "DINT REAL"),
    ast.Mult: ("*", "DINT REAL"),
    ast.Div: ("/", "REAL"),
    ast.FloorDiv: ("/", "DINT"),  # the same only for numbers from 0 up, as is MOD
    ast.Mod: ("MOD", "DINT"),
    ast.BitAnd: ("AND", "WORD DWORD"),
}
_CONVERSIONS = {
    "unsigned": ("WORD", "DINT"),
    "word": ("DINT", "WORD"),
    "float": ("DINT", "REAL"),
    "round": ("REAL", "DINT"),
}

_Scope = Mapping[str, Expression]


class _Translator:
    def __init__(self, block: type[Block]):
        self._block = block
        self._globals: dict[str, Any] = {}
        self.methods: dict[str, ast.FunctionDef] = {}
        for layer in reversed(block.__mro__[:-1]):
            self._globals |= vars(module := sys.modules[layer.__module__])
            classes = (
                node for node in ast.parse(inspect.getsource(module)).body if isinstance(node, ast.ClassDef)
            )
            definition = next(node for node in classes if node.name == layer.__name__)
            self.methods |= {node.name: node for node in definition.body if isinstance(node, ast.FunctionDef)}
        self.constants: dict[str, Constant] = {}

    def _refuse(self, node: ast.AST, why: str = "has no form in a PLC") -> TypeError:
        return TypeError(f"{self._block.__name__}: `{ast.unparse(node)}` {why}")

    def body(self, nodes: list[ast.stmt], scope: _Scope, result: Name | None) -> Iterator[Statement]:
        for position, node in enumerate(nodes):
            match node:
                case ast.Expr(ast.Constant(str(text))):
                    yield Comment(text)
                case ast.Expr(ast.Call() as call):
                    yield from self._expand(call, scope, None)
                case ast.Assign([target], ast.Call(ast.Attribute(ast.Name("self"))) as call):
                    yield from self._expand(call, scope, self._target(target))
                case ast.Assign([target], value):
                    yield self._assign(self._target(target), value, scope)
                case ast.AugAssign(target, operator, value):
                    yield self._assign(self._target(target), ast.BinOp(target, operator, value), scope)
                case ast.Return(ast.expr() as value) if result:
                    yield self._assign(result, value, scope)
                case ast.If(test, then, otherwise):
                    returns = isinstance(then[-1], ast.Return)
                    rest = [*otherwise, *nodes[position + 1 :]] if returns else otherwise
                    yield If(
                        self._typed(test, "BOOL", scope),
                        tuple(self.body(then, scope, result if returns else None)),
                        tuple(self.body(rest, scope, result if returns else None)),
                    )
                    if returns:
                        return
                case _:
                    raise self._refuse(node)

    def _expand(self, call: ast.Call, scope: _Scope, result: Name | None) -> Iterator[Statement]:
        method = self.methods.get(ast.unparse(call.func).removeprefix("self."))
        if method is None:
            raise self._refuse(call)
        names = [argument.arg for argument in method.args.args[1:]]
        values = [self._expression(argument, scope) for argument in call.args]
        return self.body(method.body, dict(zip(names, values, strict=True)), result)

    def _target(self, node: ast.expr) -> Name:
        target = self._expression(node, {})
        if not isinstance(target, Name) or self._block.variables[target.name].section == "input":
            raise self._refuse(node, "cannot be assigned")
        return target

    def _assign(self, target: Name, value: ast.expr, scope: _Scope) -> Assignment:
        return Assignment(target, self._typed(value, target.type, scope))

    def _typed(self, node: ast.expr, wanted: str, scope: _Scope) -> Expression:
        found = self._expression(node, scope)
        if isinstance(found, Constant):
            if not found.type and wanted in ("DINT", "WORD", "DWORD"):
                found = replace(found, type=wanted)
            if found.name and self.constants.setdefault(found.name, found) != found:
                raise self._refuse(node, "is used with two types")
        if found.type != wanted:
            raise self._refuse(node, f"is no {wanted}")
        return found

    def _pair(self, left: ast.expr, right: ast.expr, scope: _Scope) -> tuple[Expression, Expression]:
        common = self._expression(left, scope).type
        return self._typed(left, common, scope), self._typed(right, common, scope)

    def _expression(self, node: ast.expr, scope: _Scope) -> Expression:
        match node:
            case ast.Name(name) if name in scope:
                return scope[name]
            case ast.Attribute(ast.Name("self"), name) if name in self._block.variables:
                return Name(name, self._block.variables[name].type)
            case ast.Attribute(ast.Name(holder)) if holder != "self":
                return self._constant(node)
            case ast.Name() | ast.Constant() | ast.UnaryOp(ast.USub(), ast.Constant()):
                return self._constant(node)
            case ast.BoolOp(junction, values):
                operands = tuple(self._typed(value, "BOOL", scope) for value in values)
                return Operation("AND" if isinstance(junction, ast.And) else "OR", operands, "BOOL")
            case ast.UnaryOp(ast.Not(), operand):
                return Operation("NOT", (self._typed(operand, "BOOL", scope),), "BOOL")
            case ast.Compare(left, [comparison], [right]) if type(comparison) in COMPARISONS:
                return Operation(COMPARISONS[type(comparison)], self._pair(left, right, scope), "BOOL")
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                spelling, types = _ARITHMETIC[type(operator)]
                pair = self._pair(left, right, scope)
                if pair[0].type in types.split():
                    return Operation(spelling, pair, pair[0].type)
            case ast.Call(ast.Name(name), [argument]) if name in _CONVERSIONS:
                source, target = _CONVERSIONS[name]
                return Operation(f"{source}_TO_{target}", (self._typed(argument, source, scope),), target)
        raise self._refuse(node)

    def _constant(self, node: ast.expr) -> Constant:
        match node:
            case ast.Name(name):
                value = self._globals[name]
            case ast.Attribute(ast.Name(holder), name):
                value = getattr(self._globals[holder], name)
            case _:
                name, value = "", ast.literal_eval(node)
        if isinstance(value, Enum):
            name, value = f"{type(value).__name__.upper()}_{name}", value.value
        if name.lower() in self._block.variables:
            raise self._refuse(node, "is a variable's name too, since a PLC ignores case")
        return Constant(value, {bool: "BOOL", float: "REAL", int: ""}[type(value)], name)


@dataclass(frozen=True)
class Code:
    """A block's code. Each network is one statement of ``scan``, and starts with its title as a comment."""

    networks: tuple[tuple[Statement, ...], ...]
    constants: tuple[Constant, ...]


@functools.cache
def translate(block: type[Block]) -> Code:
    """The code of a block's ``scan``."""
    translator = _Translator(block)
    networks = tuple(tuple(translator.body([node], {}, None)) for node in translator.methods["scan"].body)
    constants = sorted(translator.constants.values(), key=lambda each: (each.name.split("_")[0], each.value))
    return Code(networks, tuple(constants))
