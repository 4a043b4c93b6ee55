"""The shrinkage of ``solvers/images/shrinkage.py`` and its backward pass, a strip of rows at a time.

A padded strip is one flat plane, in which a patch is a place and its pixels lie at fixed offsets. Places whose patch
would wrap around a row have weight zero. Only the coefficients and their squares are kept for the whole strip; the rest
lives for a span of places, in the cache. The backward pass computes them again.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...base.lanes import WIDTH, exceeds, load, maximum, store, total, zeros
from ...base.vectors import jit, lean_jit

_SPAN = 17 * WIDTH  # an odd multiple, so that the planes fall on different lines of the cache


class _Strip(NamedTuple):
    top: int  # its first row of the image
    height: int
    pitch: int  # the length of a padded row
    start: int  # the place of its first patch; a row of patches above and below serves the windows
    end: int
    size: int  # of a plane
    pixels: ndarray  # the offsets of a patch's pixels
    near: ndarray  # those of the 3 x 3 nearest patches
    planes: ndarray  # those of the bands of the strip
    spans: ndarray  # those of the bands of a span


@lean_jit
def _multiply(matrix: ndarray, source: ndarray, at: int, rows: ndarray, out: ndarray, to: int, places: ndarray) -> None:
    """Over one span, ``out[to + places] = matrix @ source[at + rows]``."""
    last = len(matrix) - 1
    for x in range(0, _SPAN, WIDTH):
        for k0 in range(0, len(matrix), 5):
            k1, k2, k3, k4 = min(k0 + 1, last), min(k0 + 2, last), min(k0 + 3, last), min(k0 + 4, last)
            s0 = s1 = s2 = s3 = s4 = zeros(source)
            for j in range(matrix.shape[1]):
                value = load(source, at + x + rows[j])
                s0 += matrix[np.uint64(k0), j] * value
                s1 += matrix[np.uint64(k1), j] * value
                s2 += matrix[np.uint64(k2), j] * value
                s3 += matrix[np.uint64(k3), j] * value
                s4 += matrix[np.uint64(k4), j] * value
            store(out, to + x + places[k0], s0)
            store(out, to + x + places[k1], s1)
            store(out, to + x + places[k2], s2)
            store(out, to + x + places[k3], s3)
            store(out, to + x + places[k4], s4)


@lean_jit
def _correlate(sums: ndarray, left: ndarray, right: ndarray, at: int, rows: ndarray) -> None:
    """Over one span, ``sums += left @ right[at + rows].T``."""
    count, last = len(sums), sums.shape[1] - 1
    for j0 in range(0, last + 1, 5):
        r0, r1, r2 = at + rows[j0], at + rows[min(j0 + 1, last)], at + rows[min(j0 + 2, last)]
        r3, r4 = at + rows[min(j0 + 3, last)], at + rows[min(j0 + 4, last)]
        for k in range(count):
            s0 = s1 = s2 = s3 = s4 = zeros(left)
            for x in range(0, _SPAN, WIDTH):
                value = load(left, k * _SPAN + x)
                s0 += value * load(right, r0 + x)
                s1 += value * load(right, r1 + x)
                s2 += value * load(right, r2 + x)
                s3 += value * load(right, r3 + x)
                s4 += value * load(right, r4 + x)
            found = (total(s0), total(s1), total(s2), total(s3), total(s4))
            for j in range(min(5, last + 1 - j0)):
                sums[k, j0 + j] += found[j]


@lean_jit
def _scatter(values: ndarray, step: int, out: ndarray, to: int, pixels: ndarray) -> None:
    """Add a span of patches to a plane. With a ``step`` of zero, a patch's pixels all have one value."""
    for j in range(len(pixels)):
        at = to + pixels[j]
        for x in range(0, _SPAN, WIDTH):
            store(out, at + x, load(out, at + x) + load(values, j * step + x))


@lean_jit
def _window(windows: ndarray, source: ndarray, at: int, strip: Any, sign: int, out: ndarray) -> None:
    """Over one span, each band's weighted sum of its nearest patches; with a negative ``sign``, the adjoint."""
    down = sign * strip.pitch
    for k in range(len(windows)):
        w0, w1, w2 = windows[k, 0], windows[k, 1], windows[k, 2]
        w3, w4, w5 = windows[k, 3], windows[k, 4], windows[k, 5]
        w6, w7, w8 = windows[k, 6], windows[k, 7], windows[k, 8]
        for x in range(0, _SPAN, WIDTH):
            p = at + k * strip.size + x
            above = (
                w0 * load(source, p - down - sign) + w1 * load(source, p - down) + w2 * load(source, p - down + sign)
            )
            level = w3 * load(source, p - sign) + w4 * load(source, p) + w5 * load(source, p + sign)
            below = (
                w6 * load(source, p + down - sign) + w7 * load(source, p + down) + w8 * load(source, p + down + sign)
            )
            store(out, k * _SPAN + x, above + level + below)


@jit
def _lay_out(top: int, height: int, width: int, patch: int) -> Any:
    pitch = width + 2 * patch - 2
    start = (2 * pitch // WIDTH + 1) * WIDTH
    end = start + (height + patch - 1) * pitch
    size = ((end + (patch + 2) * pitch + 3 * _SPAN) // WIDTH | 1) * WIDTH
    index, nine = np.arange(patch * patch), np.arange(9)
    pixels, near = index // patch * pitch + index % patch, (nine // 3 - 1) * pitch + nine % 3 - 1
    return _Strip(top, height, pitch, start, end, size, pixels, near, index * size, np.arange(2 * len(index)) * _SPAN)


@jit
def _analyse(
    image: ndarray, mirror: tuple, analysis: ndarray, strip: Any, padded: ndarray, valid: ndarray, c: ndarray,
    squares: ndarray,
) -> None:  # fmt: skip
    """Fill in the padded strip, the places that hold a patch, their coefficients, and the squares of those."""
    (rows, columns), bands, reach = mirror, len(analysis), (strip.pitch - image.shape[2]) // 2
    padded[:], valid[:] = 0, 0
    for row in range(max(strip.top - 1, 0), min(strip.top + strip.height + 2 * reach + 1, len(rows))):
        at = strip.start + (row - strip.top) * strip.pitch
        for part in range(len(image)):
            line, to = image[part, rows[row]], padded[part * strip.size + at :]
            for j in range(strip.pitch):
                to[j] = line[np.uint64(columns[j])]
        if row < min(strip.top + strip.height + reach + 1, len(rows) - reach):
            valid[at : at + strip.pitch - reach] = 1
    for at in range((strip.start - strip.pitch - 1) // WIDTH * WIDTH, strip.end + strip.pitch + _SPAN + 1, _SPAN):
        for part in range(len(image)):
            _multiply(
                analysis, padded, part * strip.size + at, strip.pixels, c, part * bands * strip.size + at, strip.planes
            )
        for k in range(bands):
            for x in range(at, at + _SPAN, WIDTH):
                square = zeros(c)
                for part in range(len(image)):
                    value = load(c, (part * bands + k) * strip.size + x)
                    square += value * value
                store(squares, k * strip.size + x, square * load(valid, x))


@lean_jit
def _weigh(
    filters: tuple, squares: ndarray, valid: ndarray, at: int, strip: Any, q: ndarray, mixed: ndarray, cut: ndarray,
    weight: ndarray, gains: ndarray,
) -> None:  # fmt: skip
    """Over one span: the share ``cut`` of each coefficient, each patch's ``weight``, and the sum of its ``gains``.

    It leaves in ``mixed`` the ratios of signal to noise, and after them the inverses of the noise.
    """
    _, _, windows, mixing, smooth = filters
    bands = len(windows)
    _window(windows, squares, at, strip, 1, q)
    _multiply(mixing, q, 0, strip.spans, mixed, 0, strip.spans)
    for x in range(0, _SPAN, WIDTH):
        gain, power = zeros(q) + 1, zeros(q) + 1
        for p in range(x, bands * _SPAN, _SPAN):
            ratio = load(mixed, p)
            if len(mixing) > bands:
                inverse = 1 / (1 + load(mixed, p + bands * _SPAN))
                ratio *= inverse
                store(mixed, p, ratio)
                store(mixed, p + bands * _SPAN, inverse)
            share = 1 / (1 + ratio * ratio if smooth else maximum(ratio, 1))
            store(cut, p, share)
            gain += 1 - share
            power += (1 - share) * (1 - share)
        store(weight, x, load(valid, at + x) / power)
        store(gains, x, load(valid, at + x) * gain)


@jit
def _owned(strip: Any, height: int) -> int:
    """The end of the patches whose gain this strip counts; the next strip has the others too."""
    return strip.end if strip.top + strip.height == height else strip.start + strip.height * strip.pitch


@jit
def forward(
    first: int, last: int, stop: ndarray, images: ndarray, mirror: tuple, filters: tuple, removed: ndarray,
    weights: ndarray, gain: ndarray,
) -> None:  # fmt: skip
    """Fill in what is ``removed`` from ``images`` ``[B, parts, H, W]``, each pixel's sum of ``weights``, and the sum of
    the gains in each strip, ``[B, strips]``. The jobs are the strips of all the images."""
    analysis, synthesis, bands = filters[0], filters[1].T.copy(), len(filters[0])
    (_, parts, height, width), count, patch = images.shape, gain.shape[1], round(np.sqrt(bands + 1))
    q, mixed, cut, taken, patches, weight, gains = _spans(images, bands)
    for job in range(first, last):
        b, index = divmod(job, count)
        top = index * height // count
        strip = _lay_out(top, (index + 1) * height // count - top, width, patch)
        size, owned = strip.size, _owned(strip, height)
        room = np.empty((2 * parts + 2 + (parts + 1) * bands) * size, images.dtype)
        valid, cover, padded, sums = room[:size], room[size:], room[2 * size :], room[(2 + parts) * size :]
        squares, c = sums[parts * size :], sums[(parts + bands) * size :]
        _analyse(images[b], mirror, analysis, strip, padded[: parts * size], valid, c, squares)
        cover[:size], sums[: parts * size] = 0, 0
        for at in range(strip.start, strip.end, _SPAN):
            _weigh(filters, squares, valid, at, strip, q, mixed, cut, weight, gains)
            gain[b, index] += gains[: max(min(owned - at, _SPAN), 0)].sum()
            _scatter(weight, 0, cover, at, strip.pixels)
            for part in range(parts):
                _take(c, part * bands * size + at, size, bands, cut, weight, taken)
                _multiply(synthesis, taken, 0, strip.spans, patches, 0, strip.spans)
                _scatter(patches, _SPAN, sums, part * size + at, strip.pixels)
        for row in range(strip.height):
            at = strip.start + (row + patch - 1) * strip.pitch + patch - 1
            for j in range(width):
                weights[b, top + row, j] = cover[at + j]
                for part in range(parts):
                    removed[b, part, top + row, j] = sums[part * size + at + j] / cover[at + j]


@jit
def _spans(images: ndarray, bands: int) -> tuple:
    room = np.zeros((7, 2 * (bands + 1) * _SPAN), images.dtype)
    return room[0], room[1], room[2], room[3], room[4], room[5], room[6]


@lean_jit
def _take(c: ndarray, at: int, size: int, bands: int, cut: ndarray, weight: ndarray, taken: ndarray) -> None:
    for k in range(bands):
        for x in range(0, _SPAN, WIDTH):
            store(taken, k * _SPAN + x, load(weight, x) * load(cut, k * _SPAN + x) * load(c, at + k * size + x))


@lean_jit
def _pull_weighing(
    filters: tuple, mixed: ndarray, cut: ndarray, weight: ndarray, d_gains: ndarray, d_weight: ndarray, d_cut: ndarray
) -> None:
    """Turn ``mixed`` into its gradient. ``d_cut`` is that of ``weight * cut``."""
    bands, has_noise, smooth = len(filters[0]), len(filters[3]) > len(filters[0]), filters[4]
    for x in range(0, _SPAN, WIDTH):
        w, pull = load(weight, x), load(d_weight, x)
        for p in range(x, bands * _SPAN, _SPAN):
            pull += load(d_cut, p) * load(cut, p)
        pull *= 2 * w * w
        for p in range(x, bands * _SPAN, _SPAN):
            share, ratio = load(cut, p), load(mixed, p)
            slope = (load(d_gains, x) - w * load(d_cut, p) - pull * (1 - share)) * share
            slope *= share * (2 * ratio if smooth else exceeds(ratio, 1))
            if has_noise:
                slope *= load(mixed, p + bands * _SPAN)
                store(mixed, p + bands * _SPAN, 0 - slope * ratio)
            store(mixed, p, slope)


@lean_jit
def _pull_window(d_windows: ndarray, d_q: ndarray, squares: ndarray, at: int, strip: Any) -> None:
    for k in range(len(d_windows)):
        for j in range(0, 9, 3):
            s0 = s1 = s2 = zeros(d_q)
            offset = strip.near[j]
            for p in range(at + k * strip.size, at + k * strip.size + _SPAN, WIDTH):
                value = load(d_q, p)
                s0 += value * load(squares, p + offset)
                s1 += value * load(squares, p + offset + 1)
                s2 += value * load(squares, p + offset + 2)
            d_windows[k, j] += total(s0)
            d_windows[k, j + 1] += total(s1)
            d_windows[k, j + 2] += total(s2)


@jit
def backward(
    first: int, last: int, stop: ndarray, images: ndarray, mirror: tuple, filters: tuple, count: int, pulls: tuple,
    d_images: ndarray, d_filters: tuple,
) -> None:  # fmt: skip
    """Add up the gradients of each image and, apart for each, of the filters.

    ``pulls`` are those of each pixel's weighted sums and then of its weight, ``[B, parts + 1, H, W]``, and of the gain.
    """
    analysis, synthesis, windows, mixing, _ = filters
    spreading, unmixing, bands = analysis.T.copy(), mixing.T.copy(), len(analysis)
    (_, parts, height, width), patch = images.shape, round(np.sqrt(bands + 1))
    q, mixed, cut, taken, patches, weight, gains = _spans(images, bands)
    d_taken, d_cut, d_weight, d_squares, _, _, _ = _spans(images, bands)
    for job in range(first * count, last * count):
        b, index = divmod(job, count)
        top = index * height // count
        strip = _lay_out(top, (index + 1) * height // count - top, width, patch)
        size, owned = strip.size, _owned(strip, height)
        room = np.empty((3 * parts + 2 + (2 * parts + 2) * bands) * size, images.dtype)
        valid, padded, d_padded, pulled = (
            room[:size],
            room[size:],
            room[(1 + parts) * size :],
            room[(1 + 2 * parts) * size :],
        )
        squares = pulled[(parts + 1) * size :]
        d_q, c, d_c = squares[bands * size :], squares[2 * bands * size :], squares[(2 + parts) * bands * size :]
        _analyse(images[b], mirror, analysis, strip, padded[: parts * size], valid, c, squares)
        d_padded[: (2 * parts + 1) * size] = 0
        for part in range(parts + 1):
            for row in range(strip.height):
                at = part * size + strip.start + (row + patch - 1) * strip.pitch + patch - 1
                for j in range(width):
                    pulled[at + j] = pulls[0][b, part, top + row, j]
        done = strip.start + -((strip.start - strip.end) // _SPAN) * _SPAN
        for at in range(0, bands * size, size):
            d_q[at : at + strip.start], d_q[at + done : at + size] = 0, 0
        for at in range(0, parts * bands * size, size):
            d_c[at : at + strip.start], d_c[at + done : at + size] = 0, 0

        for at in range(strip.start, strip.end, _SPAN):
            _weigh(filters, squares, valid, at, strip, q, mixed, cut, weight, gains)
            for x in range(0, _SPAN, WIDTH):
                pull = zeros(q)
                for j in range(len(strip.pixels)):
                    pull += load(pulled, parts * size + at + x + strip.pixels[j])
                store(d_weight, x, pull)
                store(gains, x, load(valid, at + x) * pulls[1][b])
            gains[max(min(owned - at, _SPAN), 0) : _SPAN] = 0
            for part in range(parts):
                own = part * bands * size + at
                _take(c, own, size, bands, cut, weight, taken)
                _correlate(d_filters[1][b], taken, pulled, part * size + at, strip.pixels)
                _multiply(synthesis, pulled, part * size + at, strip.pixels, d_taken, 0, strip.spans)
                for k in range(bands):
                    for x in range(0, _SPAN, WIDTH):
                        p, pull = k * _SPAN + x, load(d_taken, k * _SPAN + x)
                        product = pull * load(c, own + k * size + x)
                        store(d_cut, p, product + load(d_cut, p) if part else product)
                        store(d_c, own + k * size + x, pull * load(weight, x) * load(cut, p))
            _pull_weighing(filters, mixed, cut, weight, gains, d_weight, d_cut)
            _correlate(d_filters[3][b], mixed, q, 0, strip.spans)
            _multiply(unmixing, mixed, 0, strip.spans, d_q, at, strip.planes)
            _pull_window(d_filters[2][b], d_q, squares, at, strip)

        for at in range(strip.start - strip.pitch, strip.end + strip.pitch, _SPAN):
            _window(windows, d_q, at, strip, -1, d_squares)
            for part in range(parts):
                for k in range(bands):
                    for x in range(0, _SPAN, WIDTH):
                        p, inside = (part * bands + k) * size + at + x, load(valid, at + x)
                        pull = load(d_squares, k * _SPAN + x)
                        store(taken, k * _SPAN + x, load(d_c, p) + 2 * inside * pull * load(c, p))
                _correlate(d_filters[0][b], taken, padded, part * size + at, strip.pixels)
                _multiply(spreading, taken, 0, strip.spans, patches, 0, strip.spans)
                _scatter(patches, _SPAN, d_padded, part * size + at, strip.pixels)
        rows, columns = mirror
        for row in range(max(top - 1, 0), min(top + strip.height + 2 * patch - 1, len(rows))):
            for part in range(parts):
                line, at = d_images[b, part, rows[row]], part * size + strip.start + (row - top) * strip.pitch
                for j in range(strip.pitch):
                    line[columns[j]] += d_padded[at + j]
