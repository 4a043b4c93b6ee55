"""Minimum s-t cuts in double precision, by Dinic's blocking flows."""

import numpy as np
from numpy import ndarray

from .vectors import jit


@jit
def cut(
    first: int, last: int, stop: ndarray,
    states: ndarray, excess: ndarray, starts: ndarray, heads: ndarray, twins: ndarray, weights: ndarray,
) -> None:  # fmt: skip
    """Minimise ``excess . s`` plus the weights of the edges that s cuts, using ``excess`` up.

    Node i's arcs are ``starts[i]:starts[i + 1]``, and ``twins`` holds each arc's reverse. Flow runs from the nodes
    of negative excess, which want state 1, to those of positive excess; what it can still reach takes state 1.
    """
    n = excess.shape[1]
    depth, queue = np.empty(n, np.int64), np.empty(n, np.int64)
    cursor, path = np.empty(n, np.int64), np.empty(n, np.int64)
    for b in range(first, last):
        e, room, flowing = excess[b], weights.copy(), True
        while flowing and not stop[0]:
            size = 0
            for i in range(n):
                depth[i], cursor[i] = -1, starts[i]
                if e[i] < 0:
                    depth[i], queue[size] = 0, i
                    size += 1
            sources, seen, flowing = size, 0, False
            while seen < size:
                i = queue[seen]
                seen += 1
                if e[i] > 0:
                    flowing = True
                    continue
                for arc in range(starts[i], starts[i + 1]):
                    if room[arc] > 0 and depth[heads[arc]] < 0:
                        depth[heads[arc]], queue[size] = depth[i] + 1, heads[arc]
                        size += 1
            for k in range(sources if flowing else 0):
                _drain(queue[k], e, room, depth, cursor, path, starts, heads, twins)
        for i in range(n):
            states[b, i] = depth[i] >= 0


@jit
def _drain(
    source: int, e: ndarray, room: ndarray, depth: ndarray, cursor: ndarray, path: ndarray,
    starts: ndarray, heads: ndarray, twins: ndarray,
) -> None:  # fmt: skip
    """Send flow from one node along paths of rising depth, until it is spent or they are blocked."""
    i, length = source, 0
    while e[source] < 0:
        if e[i] > 0:
            flow = min(-e[source], e[i])
            for k in range(length):
                flow = min(flow, room[path[k]])
            for k in range(length):
                room[path[k]] -= flow
                room[twins[path[k]]] += flow
            e[source] += flow
            e[i] -= flow
            i, length = source, 0
        elif cursor[i] == starts[i + 1]:
            if length == 0:
                return
            length -= 1
            i = heads[twins[path[length]]]
            cursor[i] += 1
        elif room[cursor[i]] > 0 and depth[heads[cursor[i]]] == depth[i] + 1:
            path[length] = cursor[i]
            i, length = heads[cursor[i]], length + 1
        else:
            cursor[i] += 1
