"""Read a term as a product of powers, to tell which other terms it contains.

``I(x**2)`` contains ``x``, as ``x:z`` does: a shift of x turns it into a sum with that term.
"""

import ast
from collections import Counter

from .parser import Product, quoted_column

_HIGHEST = 20  # power that is read as one
_LINEAR = {"I", "center", "scale", "standardize"}  # functions that only shift and stretch


def factors_of(product: Product) -> frozenset[tuple[str, int]]:
    """Return a term's factors, with the repeats numbered: x² z has (x, 0), (x, 1) and (z, 0)."""
    bases: list[str] = []
    for variable in product:
        if variable.code is None:
            bases.append(repr(variable.column))
        else:
            bases += _bases(ast.parse(variable.code, mode="eval").body)
    return frozenset((base, k) for base, power in Counter(bases).items() for k in range(power))


def _bases(node: ast.expr) -> list[str]:
    """Return the factors of an expression, each as often as it occurs. A number has none."""
    match node:
        case ast.Constant():
            return []
        case ast.Name(name):
            return [repr(name)]
        case ast.Call() if (column := quoted_column(node)) is not None:
            return [repr(column)]
        case ast.Call(ast.Name(function), [x, *_]) if function in _LINEAR:
            return _bases(x)
        case ast.Call(ast.Attribute(attr="square"), [x]):
            return 2 * _bases(x)
        case ast.BinOp(x, ast.Pow(), ast.Constant(int(power))) | ast.Call(
            ast.Attribute(attr="power"), [x, ast.Constant(int(power))]
        ) if power <= _HIGHEST:
            return power * _bases(x)
        case ast.BinOp(left, ast.Mult(), right):
            return _bases(left) + _bases(right)
        case ast.BinOp(x, ast.Add() | ast.Sub() | ast.Div(), ast.Constant()):
            return _bases(x)
    return [ast.dump(node)]
