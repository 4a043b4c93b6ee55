"""PatchSBL and total variation, against plain loops, other solvers and their own other routes."""

import numpy as np
import pytest
import scipy.fft
import scipy.optimize
import scipy.signal
import skimage
import torch

import torchsparse_bayes as tsb
from tests.problems import distance, seeded
from torchsparse_bayes.backends.numba.patches import fused_noise
from torchsparse_bayes.operators import Convolution, Diagonal, Masked, Stack, SubsampledDCT, SubsampledFFT
from torchsparse_bayes.solvers.images.shrinkage import Filters, cosine_filters, noise_in

SHAPE = (40, 56)
N = SHAPE[0] * SHAPE[1]
PIXELS = torch.from_numpy(skimage.data.coins()[30:110:2, 20:132:2].copy()).flatten()
X = PIXELS / 255
KEPT = torch.rand(N, generator=seeded()) < 0.4
BELL = torch.tensor([1.0, 4, 6, 4, 1]).outer(torch.tensor([1.0, 4, 6, 4, 1])) / 256
EVERYTHING = ("threshold", "step", "coupling", "matrices")
BOTH = pytest.mark.parametrize(
    "make", [tsb.PatchSBL, lambda *a, **k: tsb.TotalVariation(0.005, *a, **k)], ids=["SBL", "TV"]
)


def measure(A, x=X):
    clean = A(x)
    return clean + 0.01 * torch.randn(clean.shape, dtype=clean.dtype, generator=seeded(1))


def psnr(estimate, x=X):
    return float(tsb.metrics.psnr_db(estimate, x))


def shrink_by_loops(image, rho):
    padded = np.pad(image, 4, "reflect")
    c = scipy.fft.dctn(np.lib.stride_tricks.sliding_window_view(padded, (5, 5)), axes=(2, 3), norm="ortho")
    others, bell, e = np.ones((5, 5)), np.outer([0.5, 1, 0.5], [0.5, 1, 0.5]), np.empty(c.shape)
    others[0, 0] = 0
    for at in np.ndindex(c.shape[:2]):
        e[at] = scipy.signal.convolve(abs(c[at]) ** 2 * others, bell, "same") / scipy.signal.convolve(
            others, bell, "same"
        )
    e = scipy.signal.convolve(e, np.ones((3, 3, 1, 1)) / 9, "same", "direct")
    g = np.maximum(1 - rho / e, 0)
    g[..., 0, 0] = 1
    sums, weights = np.zeros_like(padded), np.zeros(padded.shape)
    for i, j in np.ndindex(c.shape[:2]):
        sums[i : i + 5, j : j + 5] += scipy.fft.idctn(g[i, j] * c[i, j], norm="ortho") / (g[i, j] ** 2).sum()
        weights[i : i + 5, j : j + 5] += 1 / (g[i, j] ** 2).sum()
    return (sums / weights)[4:-4, 4:-4], g.mean()


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_steps_are_those_of_plain_loops(backend, dtype):
    A = torch.randn(40, 63, dtype=dtype)
    A /= torch.linalg.matrix_norm(A, 2)
    y = A @ X.view(SHAPE)[10:17, 10:19].flatten().to(dtype)
    found = tsb.PatchSBL((7, 9), real=False, tol=0, max_iter=4, backend=backend).solve(3 * y, 3 * A)
    A, y = A.numpy(), y.numpy()
    trace, u = (abs(A) ** 2).sum(), 0
    z = np.full(63, np.linalg.lstsq(A.sum(1, keepdims=True), y)[0])
    s = (abs(y - A @ z) ** 2).sum() / (6 * trace)
    for _ in range(4):
        x = z - u + np.linalg.solve(A.conj().T @ A + np.eye(63) / 6, A.conj().T @ (y - A @ (z - u)))
        r = z + 1.5 * (x - z) + u
        z, gain = shrink_by_loops(r.reshape(7, 9), 6 * s)
        z, u = z.ravel(), r - z.ravel()
        s = max(((abs(y - A @ z) ** 2).sum() + 4 * trace * s * gain) / 40, 0.6 * s)
    assert distance(found.x, torch.from_numpy(z)) < 1e-10
    assert float(found.noise_std) == pytest.approx(3 * s**0.5)


@pytest.mark.parametrize(
    ("shape", "patch", "smooth", "masking"),
    [((2, 1, 20, 31), 5, True, True), ((1, 2, 100, 350), 3, False, False), ((2, 1, 1, 3), 4, False, True)],
    ids=["net", "strips", "tiny"],
)
def test_the_kernel_gives_torchs_values_and_gradients(shape, patch, smooth, masking):
    images, weights = (2 * torch.randn(shape).double()).requires_grad_(), torch.randn(shape)
    filters = [each + 0.02 * torch.rand_like(each) for each in cosine_filters(patch, images)[:4]]
    filters[3] = torch.cat([filters[3], 0.02 * torch.rand_like(filters[3])]) if masking else filters[3]
    filters, results = [each.requires_grad_() for each in filters], []
    for shrinkage in (noise_in, fused_noise):
        removed, gain = shrinkage(images, Filters(*filters, smooth))
        results.append(
            [removed, gain, *torch.autograd.grad((removed * weights).sum() + 99 * gain.sum(), [images, *filters])]
        )
    assert all(distance(ours, theirs) < 1e-11 for theirs, ours in zip(*results, strict=True))


@pytest.mark.parametrize(
    "A",
    [
        SubsampledDCT(SHAPE, KEPT) @ Diagonal(torch.randn(N, generator=seeded(2)).sign()),
        Convolution(BELL, SHAPE, mode="circular"),
        Convolution(BELL, SHAPE, mode="valid"),
        Masked(KEPT),
    ],
    ids=["cs", "blur", "valid", "inpaint"],
)
def test_told_nothing_it_rivals_total_variation_at_its_best(A):
    margin = -0.6 if isinstance(A, Convolution) else 0  # these coins have hard edges, which suit TV in a blur

    def inside(x):
        return x.unflatten(-1, SHAPE)[..., 4:-4, 4:-4].flatten(-2)

    y, lams = measure(A), torch.tensor([[0.0003], [0.001], [0.003], [0.01]])
    rival = max(psnr(x, inside(X)) for x in inside(tsb.TotalVariation(lams, SHAPE, tol=0.01)(y, A)))
    assert psnr(inside(tsb.PatchSBL(SHAPE)(y, A)), inside(X)) > rival + margin > 22


def test_a_blur_shows_its_noise_and_without_any_is_undone():
    A = Convolution(BELL + 0.01 * torch.eye(5), SHAPE, mode="circular")
    assert float(tsb.PatchSBL().solve(measure(A), A).noise_std) == pytest.approx(0.01, rel=0.2)
    assert float(tsb.PatchSBL(noise_std=0.05).solve(measure(A), A).noise_std) == pytest.approx(0.05)
    assert psnr(tsb.PatchSBL()(A(X), A)) > psnr(tsb.PatchSBL(tol=0, max_iter=50)(A(X), A)) + 2


def test_noise_is_taken_out_of_a_picture_that_is_all_there():
    noisy, A = X + 0.05 * torch.randn(N), Masked(torch.ones(N))
    assert psnr(tsb.PatchSBL(SHAPE)(noisy, A)) > psnr(tsb.PatchSBL(SHAPE, tol=0, max_iter=40)(noisy, A)) + 0.5 > 26.5


def test_a_picture_that_is_all_there_gains_in_weak_noise_and_in_strong():
    x = torch.from_numpy(skimage.data.page()[20:70, 30:100] / 255).float().flatten()
    A, noisy = Masked(torch.ones(3500)), x + 0.02 * torch.randn(3500)
    assert psnr(tsb.PatchSBL((50, 70))(noisy, A), x) > psnr(noisy, x)
    ramp = torch.linspace(0.3, 0.7, 3500)
    assert psnr(tsb.PatchSBL((50, 70))(ramp + 0.1 * torch.randn(3500), A), ramp) > 30


@pytest.mark.parametrize("share", [0.3, 0.9])
def test_missing_pixels_are_filled_in_a_small_bright_part(share):
    axis = torch.arange(64.0) - 32
    x, A = torch.exp(-(axis[:, None] ** 2 + axis**2) / 50).flatten(), Masked(torch.rand(64 * 64) < share)
    assert (tsb.PatchSBL((64, 64))(A(x), A) - x).abs().max() < 0.1
    rows = torch.eye(256)[torch.rand(256) < share]  # a mask can also be a matrix
    x = torch.exp(-((torch.arange(256.0) - 128) ** 2) / 200)
    assert (tsb.PatchSBL((1, 256))(rows @ x, rows) - x).abs().max() < 0.2


def test_a_loose_tolerance_does_not_stop_at_the_first_blur():
    A = Masked(torch.rand(N) < 0.9)
    loose, tight = (tsb.PatchSBL(SHAPE, tol=tol)(measure(A), A) for tol in (0.01, 1e-3))
    assert psnr(loose) > psnr(tight) - 1


def test_a_pedestal_changes_nothing():
    A = Convolution(BELL, SHAPE, mode="circular")
    y = 100 * measure(A)
    assert psnr((tsb.PatchSBL()(y + 30_000 * BELL.sum(), A) - 30_000) / 100) > psnr(tsb.PatchSBL()(y, A) / 100) - 0.2


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setattr("torchsparse_bayes.backends.numba.patches._FEWEST_SPREAD", 0)
    A, net, before = Masked(KEPT), tsb.PatchSBL(SHAPE).unroll(2, learn=EVERYTHING), torch.get_num_threads()
    y, gradients = measure(A, torch.stack([X, X.flip(0), 1 - X])), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            gradients.append(torch.autograd.grad(net(y, A).square().sum(), net.raw_analysis)[0])
    finally:
        torch.set_num_threads(before)
    assert distance(*gradients) < 1e-4


def test_a_texture_comes_to_rest():
    x = torch.from_numpy(skimage.transform.resize(skimage.data.grass(), (256, 256))[:96, :96]).float().flatten()
    A = SubsampledDCT((96, 96), torch.randperm(96**2)[: 48**2]) @ Diagonal(torch.randn(96**2).sign())
    solution = tsb.PatchSBL().solve(measure(A, x), A)
    assert solution.n_iter < 60
    assert psnr(solution.x, x) > psnr(x.mean().expand_as(x), x) + 0.5


def test_missing_samples_are_no_measurements():
    y, rows = measure(Masked(KEPT)), torch.eye(N)[KEPT]
    masked, short = tsb.PatchSBL(SHAPE).solve(y.where(KEPT, 7), Masked(KEPT)), tsb.PatchSBL(SHAPE).solve(y[KEPT], rows)
    assert distance(masked.x, short.x) < 1e-3
    assert distance(masked.noise_std, short.noise_std) < 1e-2


@BOTH
@pytest.mark.parametrize("form", ["rows", "mask", "kernel"])
def test_a_real_image_under_a_complex_operator_is_the_real_problem(make, form):
    shape, kept = (9, 12), torch.rand(108) < 0.5
    A = {
        "rows": SubsampledFFT(shape, kept),
        "mask": Masked(kept) @ SubsampledFFT(shape),
        "kernel": Convolution(torch.randn(3, 3, dtype=torch.complex128), shape, mode="circular"),
    }[form]
    y, matrix = A(X[:108].double()), A(torch.eye(108).double()).T
    solver, real = make(shape, tol=0, max_iter=6), torch.cat([matrix.real, matrix.imag])
    answer = solver(y, A)
    assert answer.dtype == torch.float64
    assert distance(answer, solver(y, matrix)) < 1e-8
    assert distance(answer, solver(torch.cat([y.real, y.imag]), real)) < 0.02  # but for A's norm and its zero rows


@BOTH
def test_coils_recover_a_complex_image(make):
    ramp = torch.linspace(0, 1, SHAPE[1]).repeat(SHAPE[0])
    x, fourier = X * torch.exp(2j * ramp), SubsampledFFT(SHAPE, KEPT | (torch.arange(N) == 0))
    A = Stack([fourier @ Diagonal(coil * torch.exp(1j * coil)) for coil in (ramp, 1 - ramp)])
    assert psnr(make(real=False)(measure(A, x), A), x) > 26


@BOTH
def test_the_shape_comes_from_the_call_the_constructor_or_the_operator(make):
    A = Masked(KEPT) @ Convolution(BELL, SHAPE, mode="circular") @ Diagonal(torch.ones(N))
    y, options = measure(A), {"tol": 0, "max_iter": 3}
    expected = make(SHAPE, **options)(y, A)
    assert distance(make(**options)(y, A), expected) == 0
    assert torch.equal(make((8, 8), **options)(y, A, signal_shape=(-1, 56)), expected)
    with pytest.raises(ValueError, match=r"signal_shape \[40, 40\] does not fit A of shape \[2240, 2240\]"):
        make((40, 40))(y, A)
    with pytest.raises(ValueError, match="pass signal_shape"):
        make()(y, Masked(KEPT))
    with pytest.raises(ValueError, match="batch of channels"):
        make((40, 56, 3))
    with pytest.raises(ValueError, match=r"y has shape \[2240\] but A has shape \[40, 56, 56\]"):
        make(SHAPE)(y, Masked(KEPT.view(SHAPE)))


@BOTH
@pytest.mark.parametrize("level", [0.0, 0.7])
def test_a_blank_picture_gives_a_blank_answer(make, level):
    for A in (
        Masked(KEPT),
        Convolution(BELL, SHAPE, mode="valid"),
        SubsampledFFT(SHAPE, KEPT | (torch.arange(N) == 0)),
    ):
        solution = make(SHAPE).solve(A(torch.full((N,), level)), A)
        assert solution.converged
        assert (solution.x - level).abs().max() <= 1e-4 * level


def test_bytes_keep_their_units():
    A, solver = Masked(KEPT), tsb.PatchSBL(SHAPE)
    assert distance(solver(A(PIXELS), A), 255 * solver(A(X), A)) < 1e-3


def test_a_start_that_fits_y_is_not_taken_for_the_answer():
    A = Masked(KEPT)
    assert psnr(tsb.PatchSBL(SHAPE)(A(X), A, x0=A(X))) > psnr(tsb.PatchSBL(SHAPE)(A(X), A)) - 0.5 > 24


def test_a_net_learns_everything_and_fits_any_size(tmp_path):
    A, net = Masked(KEPT), tsb.PatchSBL().unroll(3, learn=EVERYTHING, signal_shape=SHAPE)
    exact = tsb.PatchSBL(SHAPE).unroll(3, learn=EVERYTHING, init="exact")
    assert distance(exact(A(X), A), tsb.PatchSBL(SHAPE, tol=0, max_iter=3)(A(X), A)) < 1e-6
    optimizer, before = torch.optim.Adam(net.parameters(), 0.03), psnr(net(A(X), A).detach())
    for _ in range(8):
        optimizer.zero_grad()
        (net(A(X), A) - X).square().mean().backward()
        assert all(parameter.grad.flatten(0).ne(0).float().mean() > 0.99 for parameter in net.parameters())
        optimizer.step()
    assert psnr(net(A(X), A).detach()) > before + 0.5
    tsb.save(net, tmp_path / "net.safetensors")
    other = Convolution(BELL, (30, 17))
    assert distance(tsb.load(tmp_path / "net.safetensors")(X[:510], other, backend="torch"), net(X[:510], other)) < 1e-4


def test_total_variation_denoises_as_scikit_image_does():
    noisy = X.double() + 0.1 * torch.randn(N)
    theirs = skimage.restoration.denoise_tv_chambolle(noisy.view(SHAPE).numpy(), 0.1, eps=0, max_num_iter=3000)
    assert (
        distance(tsb.TotalVariation(0.1, SHAPE)(noisy, Masked(torch.ones(N))), torch.from_numpy(theirs).flatten())
        < 3e-4
    )


@pytest.mark.parametrize("shape", [(8, 9), (26, 27)], ids=["factorised", "iterated"])
def test_total_variation_reaches_the_minimum_that_bfgs_finds(shape):
    A, n = Convolution(BELL.double(), shape, mode="valid"), shape[0] * shape[1]
    y, lam = measure(A, X.view(SHAPE)[: shape[0], : shape[1]].flatten()), 0.01 * (1 + torch.rand(n).double())
    matrix = A.to_dense()

    def objective(values, smoothing):
        x = torch.from_numpy(values).requires_grad_()
        image = x.view(shape)
        squares = image.diff(dim=0, append=image[-1:]) ** 2 + image.diff(dim=1, append=image[:, -1:]) ** 2
        value = (y - matrix @ x).square().sum() / 2 + lam @ (squares + smoothing**2).sqrt().flatten()
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    best = np.full(n, 0.5)
    for smoothing in (1e-2, 1e-3, 1e-4):
        best = scipy.optimize.minimize(
            objective, best, (smoothing,), "L-BFGS-B", True, tol=1e-12, options={"maxiter": 400}
        ).x
    solution, theirs = tsb.TotalVariation(lam, max_iter=2000).solve(y, A), objective(best, 0)[0]
    assert float(solution.objective) == pytest.approx(objective(solution.x.numpy(), 0)[0])
    assert 0.995 * theirs < solution.objective < 1.0001 * theirs


@pytest.mark.parametrize("lam", [0.0, 1e4])
def test_total_variation_at_the_ends_of_its_weight(lam):
    solution = tsb.TotalVariation(lam, (10, 12)).solve(X[:120], torch.eye(120))
    assert solution.converged
    assert distance(solution.x, X[:120].mean().expand(120) if lam else X[:120]) < 1e-3


def test_slips_with_an_images_shape_are_named():
    blur, mask = tsb.operators.Convolution(torch.ones(3, 3), (8, 11)), tsb.operators.Masked(torch.ones(8, 11))
    for y, A, shape, advice in [
        (torch.ones(8, 11), blur, None, "Flatten an image"),
        (torch.ones(8, 11, 3), blur, None, "Flatten an image"),
        (torch.ones(88), blur, (11, 8), "height first"),
        (torch.ones(3, 88), mask, (8, 11), "flatten the mask"),
        (torch.ones(8, 11), mask, (8, 11), "flatten the mask"),
    ]:
        with pytest.raises(ValueError, match=advice):
            tsb.PatchSBL(shape)(y, A)
    with pytest.raises(ValueError, match="colours as a batch"):
        tsb.operators.Convolution(torch.ones(3, 3), (8, 11, 3))
