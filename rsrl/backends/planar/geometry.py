"""Points and rotations in the plane, as complex numbers in lanes. Constants are plain complex."""

import math
import operator
from typing import NamedTuple, TypeAlias

import numpy as np
from numba import types
from numba.extending import overload

from rsrl.backends.planar.lanes import LANES, Lanes
from rsrl.envs.jit import inline

Vector: TypeAlias = Lanes  # a Point, or a complex constant
_INVERSE_FACTORIALS = tuple(1 / math.factorial(k) for k in range(18))


class Point(NamedTuple):
    real: Lanes
    imag: Lanes


POINT = types.NamedUniTuple(LANES, 2, Point)


def _define(function: object, formula: object) -> None:
    options = {"jit_options": {"forceinline": True}}
    overload(function, **options)(lambda a, b: formula if a == POINT else None)


_define(operator.add, lambda a, b: Point(a.real + b.real, a.imag + b.imag))
_define(operator.sub, lambda a, b: Point(a.real - b.real, a.imag - b.imag))
_define(
    operator.mul,
    lambda a, b: Point(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real),
)


@inline
def dot(a: Vector, b: Vector) -> Lanes:
    return a.real * b.real + a.imag * b.imag


@inline
def cross(a: Vector, b: Vector) -> Lanes:
    return a.real * b.imag - a.imag * b.real


@inline
def scale(factor: Lanes, a: Vector) -> Vector:
    return Point(factor * a.real, factor * a.imag)


@inline
def left(factor: Lanes, a: Vector) -> Vector:
    """``factor * a``, turned by a right angle."""
    return Point(-factor * a.imag, factor * a.real)


@inline
def clip(x: Lanes, low: float, high: float) -> Lanes:
    return min(max(x, low), high)


@inline
def rotation(angle: Lanes) -> Vector:
    """``exp(i angle)``: Taylor's series for a quarter of the angle, squared twice."""
    x = (angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi))) * 0.25
    cosine = sine = 0 * x
    for k in range(16, -1, -2):
        cosine = _INVERSE_FACTORIALS[k] - x * x * cosine
        sine = _INVERSE_FACTORIALS[k + 1] - x * x * sine
    quarter: Vector = Point(cosine, x * sine)
    half = quarter * quarter
    return half * half


@inline
def nearest(a: Vector, half_a: Vector, b: Vector, half_b: Vector) -> tuple[Vector, Vector]:
    """The nearest points of two segments, each given by its middle and its half."""
    aa, ab, bb = dot(half_a, half_a), dot(half_a, half_b), dot(half_b, half_b)
    ad, bd = dot(half_a, b - a), dot(half_b, b - a)
    s = clip((bb * ad - ab * bd) / max(aa * bb - ab * ab, 1e-15), -1.0, 1.0)
    t = clip((ab * s - bd) / bb, -1.0, 1.0)
    return a + scale(clip((ad + ab * t) / aa, -1.0, 1.0), half_a), b + scale(t, half_b)
