"""Joint limits and contacts, as MuJoCo's soft constraints.

The acceleration ``a`` minimises ``a M a / 2 - f a + sum(D min(J a - target, 0) ** 2) / 2``, with a
row of ``J`` for each joint at its limit and each edge of a contact's friction pyramid. The problem
is strictly convex, so any exact solver agrees with MuJoCo's.
"""

import numpy as np

from rsrl.backends.planar.constants import FRICTION, INVERSE_MASS
from rsrl.backends.planar.geometry import Point, Vector, clip, cross, dot, nearest, scale
from rsrl.backends.planar.lanes import Lanes, anywhere, spread
from rsrl.backends.planar.model import FLOOR, Tree
from rsrl.core.checks import Array
from rsrl.envs.jit import Record, inline

# A row holds J, and then: its target; its D, which is 0 outside the margin; whether it presses.
TARGET, WEIGHT, PRESSING = range(3)


@inline
def constrain(tree: Tree, own: Array, q: Array, v: Array, poses: Array, rows: Array) -> int:
    """Fill a row for each constraint that is within its margin in some lane, and count them."""
    count = 0
    for j in range(len(q)):
        joint = tree.joints[j]
        below, above = q[j] - joint.low, joint.high - q[j]
        if anywhere(min(below, above) < joint.limit.margin):
            _blank(rows[count])[j] = 1 - 2 * (above < below)
            _soften(rows[count], joint.limit, own[j], min(below, above), v, 1)
            count += 1
    for p in range(len(tree.pairs)):
        pair, contact = tree.pairs[p], own[len(q) + p]
        capsule = tree.capsules[pair.second]
        middle, half = _segment(capsule, poses)
        if pair.first == FLOOR:
            for end in (middle - half, middle + half):
                gap = end.imag - capsule.radius
                if not anywhere(gap < pair.soft.margin):
                    continue
                point = Point(end.real, gap * 0.5)
                for edge in range(-1, 2):  # the two edges that leave the plane are alike in it
                    row, force = _blank(rows[count]), Point(edge * contact[FRICTION], spread(1.0))
                    _push(tree, poses, row, capsule.link, point, force)
                    _soften(row, pair.soft, contact, gap, v, 1 if edge else 2)
                    count += 1
            continue
        other = tree.capsules[pair.first]  # these touch without friction
        start, along = _segment(other, poses)
        reach = capsule.reach + other.reach + pair.soft.margin
        if anywhere(dot(middle - start, middle - start) < reach * reach):
            start, end = nearest(start, along, middle, half)
            distance = np.sqrt(dot(end - start, end - start))
            gap = distance - capsule.radius - other.radius
            if anywhere(gap < pair.soft.margin):
                row, force = _blank(rows[count]), scale(1 / distance, end - start)
                _push(tree, poses, row, capsule.link, end, force)
                _push(tree, poses, row, other.link, end, scale(-1.0, force))
                _soften(row, pair.soft, contact, gap, v, 1)
                count += 1
    return count


@inline
def settle(free: Array, system: Array, rows: Array, a: Array) -> None:
    """Find the acceleration, starting from the rows that the last one would press on.

    At first every row that proves wrong changes sides; later only one, which cannot cycle (Murty).
    """
    n = len(a)
    for attempt in range(1000):
        changed = 0 * a[0]
        for r in range(len(rows)):
            row = rows[r]
            wrong = abs((0 < pressure(row, a)) - row[n + PRESSING])  # noqa: SIM300
            wrong *= 1 - changed if attempt > 8 else 1.0
            row[n + PRESSING], changed = abs(row[n + PRESSING] - wrong), max(changed, wrong)
        if attempt and not anywhere(changed):
            return
        for i in range(n + 1):
            for j in range(min(i + 1, n)):
                system[i, j] = free[i, j]
        for r in range(len(rows)):
            weight = rows[r, n + WEIGHT] * rows[r, n + PRESSING]
            for i in range(n + 1):
                factor = weight * rows[r, i]
                if anywhere(abs(factor)):
                    for j in range(min(i + 1, n)):
                        system[i, j] += factor * rows[r, j]
        solve(system, a)


@inline
def pressure(row: Array, a: Array) -> Lanes:
    """The constraint's force, where that is positive."""
    short = row[len(a) + TARGET]
    for i in range(len(a)):
        short -= row[i] * a[i]
    return row[len(a) + WEIGHT] * short


@inline
def solve(system: Array, x: Array) -> None:
    """Solve by LDL. ``system`` is a matrix's lower half over the right side, and is used up."""
    n = len(x)
    for k in range(n):
        inverse = 1 / system[k, k]
        for i in range(n, k, -1):
            factor = system[i, k] * inverse
            for j in range(k + 1, min(i + 1, n)):
                system[i, j] -= factor * system[j, k]
            system[i, k] = factor
    for k in range(n - 1, -1, -1):
        total = system[n, k]
        for i in range(k + 1, n):
            total -= system[i, k] * x[i]
        x[k] = total


@inline
def _blank(row: Array) -> Array:
    for i in range(len(row)):
        row[i] = 0.0
    return row


@inline
def _segment(capsule: Record, poses: Array) -> tuple[Vector, Vector]:
    pose = poses[capsule.link]
    return pose.anchor + pose.rotation * capsule.centre, pose.rotation * capsule.half


@inline
def _push(tree: Tree, poses: Array, row: Array, j: int, point: Vector, force: Vector) -> None:
    """Add to ``row`` the joint forces that a force at a point of link ``j`` makes."""
    while j >= 0:
        joint = tree.joints[j]
        row[j] += dot(force, joint.slide) + joint.turn * cross(point - poses[j].anchor, force)
        j = joint.parent


@inline
def _soften(row: Array, soft: Record, own: Array, gap: Lanes, v: Array, copies: int) -> None:
    """Give a row of ``J`` its target and its weight."""
    n, depth, speed = len(v), soft.margin - gap, 0.0
    x = clip(depth * (1 / soft.width), 0.0, 1.0)
    past = max(x - 0.5, 0.0)
    impedance = soft.least + (soft.most - soft.least) * (2 * x * x - 4 * past * past)
    for i in range(n):
        speed += row[i] * v[i]
    row[n + TARGET] = soft.stiffness * impedance * depth - soft.damping * speed
    row[n + WEIGHT] = (
        (gap < soft.margin) * copies * impedance / ((1 - impedance) * own[INVERSE_MASS])
    )
