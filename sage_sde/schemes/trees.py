"""
Coloured rooted trees, which index the terms of the Taylor series of a step.

A node is f, a column of G, or the time; each child is a direction in which its parent is differentiated.
Sizes count half powers of h: a column of G has size 1, and f and the time have size 2.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cache
from itertools import combinations, permutations
from typing import NamedTuple

from .formal import DRIFT

TIME = -2


class Tree(NamedTuple):
    """``colour`` is ``DRIFT``, ``TIME`` or the index of a noise. The children are sorted."""

    colour: int
    children: tuple[Tree, ...] = ()


#: A product of trees, sorted.
Forest = tuple[Tree, ...]


def nodes(forest: Forest) -> Iterator[Tree]:
    """Yield every node, parents first."""
    for tree in forest:
        yield tree
        yield from nodes(tree.children)


def size(forest: Forest) -> int:
    """Return twice the power of h that a term carries."""
    return sum(1 if node.colour >= 0 else 2 for node in nodes(forest))


def noise_count(forest: Forest) -> int:
    """Return the number of noises that it takes to have this term."""
    return max(0, 1 + max(node.colour for node in nodes(forest)))


@cache
def tree_shapes(total: int, noisy: bool) -> tuple[Tree, ...]:
    """Return the trees of one size, with noise 0 standing for any noise."""
    roots = ((DRIFT, 2), (0, 1)) if noisy else ((DRIFT, 2),)
    return tuple(
        Tree(colour, children)
        for colour, own in roots
        if own <= total
        for children in forest_shapes(total - own, noisy, with_time=True)
    )


@cache
def forest_shapes(total: int, noisy: bool, with_time: bool = False) -> tuple[Forest, ...]:
    """Return the products of trees of one size."""
    if not total:
        return ((),)
    found = {
        tuple(sorted((first, *rest)))
        for part in range(1, total + 1)
        for first in (*tree_shapes(part, noisy), *([Tree(TIME)] if with_time and part == 2 else []))
        for rest in forest_shapes(total - part, noisy, with_time)
    }
    return tuple(sorted(found, key=lambda forest: (len(forest), forest)))


@cache
def colourings(shape: Forest) -> tuple[Forest, ...]:
    """Return every way to give the nodes of G their noises, up to a renaming of the noises."""
    found: list[Forest] = []
    seen: set[Forest] = set()
    for pattern in _patterns(sum(node.colour >= 0 for node in nodes(shape))):
        forest = _painted(shape, iter(pattern))
        if forest not in seen:
            found.append(forest)
            renamings = permutations(range(len(set(pattern))))
            seen.update(_painted(shape, (new[k] for k in pattern)) for new in renamings)
    return tuple(found)


def _patterns(length: int) -> list[Sequence[int]]:
    """Return the lists of noises in which each new noise is the next unused one."""
    if not length:
        return [()]
    return [(*head, k) for head in _patterns(length - 1) for k in range(len(set(head)) + 1)]


def _painted(forest: Forest, noises: Iterator[int]) -> Forest:
    return tuple(
        sorted(
            Tree(next(noises) if tree.colour >= 0 else tree.colour, _painted(tree.children, noises)) for tree in forest
        )
    )


@cache
def true_mean(forest: Forest) -> Fraction:
    """
    Return the mean, at h = 1, of the product of the trees' weights in the true solution.

    A tree's weight is the Ito integral of the product of its children's weights against its root's noise,
    or against time. So Ito's product rule gives the rate at which the mean, a power of h, grows.
    """
    if not forest:
        return Fraction(1)
    if size(forest) % 2:
        return Fraction(0)
    places = range(len(forest))
    drifts = [(i,) for i in places if forest[i].colour < 0]
    brackets = [(i, j) for i, j in combinations(places, 2) if forest[i].colour == forest[j].colour >= 0]
    rate = sum(true_mean(_without_roots(forest, chosen)) for chosen in [*drifts, *brackets])
    return rate / Fraction(size(forest), 2)


def _without_roots(forest: Forest, chosen: Sequence[int]) -> Forest:
    return tuple(sorted(part for i, tree in enumerate(forest) for part in (tree.children if i in chosen else [tree])))


def term_name(forest: Forest) -> str:
    """Return a name such as ``f''(g, g)`` or ``g1 * g2'(g1)``; noises are numbered if there are several."""
    numbered = noise_count(forest) > 1

    def name(tree: Tree) -> str:
        letter = "f" if tree.colour == DRIFT else f"g{tree.colour + 1}" if numbered else "g"
        directions = [name(child) for child in tree.children if child.colour != TIME]
        times = "t" * (len(tree.children) - len(directions))
        arguments = "'" * len(directions) + f"({', '.join(directions)})" if directions else ""
        return letter + (f"_{times}" if times else "") + arguments

    return " * ".join(map(name, forest))
