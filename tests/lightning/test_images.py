"""Training on whole pictures."""

import json
import sys

import numpy as np
import pytest
import scipy.fft
import skimage
import torch
from PIL import Image

import torchsparse_bayes as tsb
from tests.problems import distance
from torchsparse_bayes.lightning import ImageData, PatchData, UnrolledModule, cli
from torchsparse_bayes.lightning.data.tasks import TASKS
from torchsparse_bayes.lightning.resuming import check_fits

RECIPE = cli.__file__.replace("cli.py", "recipes/images.yaml")


@pytest.fixture
def folder(tmp_path):
    """Twenty pictures, no two of one shape."""
    (tmp_path / "pictures").mkdir()
    for k in range(20):
        Image.fromarray(skimage.data.coins()[10 * k : 11 * k + 34, 40:80]).save(tmp_path / "pictures" / f"{k}.png")
    return tmp_path / "pictures"


def test_the_bundled_task_is_the_standard_one():
    (y, x), rng = ImageData(noise_std=0).test_set, np.random.default_rng(0)
    order, signs = rng.random((256, 256)), np.where(rng.random((256, 256)) < 0.5, -1, 1)
    camera = np.round(255 * skimage.transform.resize(skimage.data.camera() / 255, (256, 256), anti_aliasing=True)) / 255
    assert np.allclose(x[0].view(256, 256), camera)
    assert np.allclose(y[0], scipy.fft.dctn(signs * camera, norm="ortho")[order < np.quantile(order, 0.25)], atol=1e-4)


@pytest.mark.parametrize(("task", "rank"), [("cs", 544), ("mri", 544), ("inpaint", 653), ("blocks", 544)])
def test_each_task_keeps_its_share(task, rank):
    A, r = TASKS[task]((33, 66), np.random.default_rng(0)), torch.randn(33 * 66)
    assert float(A(torch.eye(33 * 66)).abs().square().sum()) == pytest.approx(rank, rel=1e-3)
    assert distance(A(A.adjoint(A(r))), A(r)) < 1e-5


def test_batches_follow_the_seed_and_have_fresh_operators(folder):
    def task(shape):
        return tsb.operators.Masked((torch.rand(shape).numpy() < np.random.rand(*shape)).ravel())

    first, again = (
        list(ImageData(folder, task=task, crop=16, synthetic=0.5, n_batches=2).train_dataloader()) for _ in range(2)
    )
    (y, x, A), other = first[0], first[1][2]
    assert torch.equal(y, again[0][0])
    assert float((y - A(x)).std()) == pytest.approx(0.01, rel=0.2)
    assert not torch.equal(A.mask, other.mask)
    assert distance(tsb.PatchSBL()(y, A), x) < 0.3
    with pytest.raises(ValueError, match=r"shape \[3, 3\] for images of shape \[\d+, 40\]"):
        ImageData(folder, task=lambda shape: torch.eye(3), crop=16)
    with pytest.raises(TypeError, match="function from"):
        ImageData(folder, task=A, crop=16)


def test_a_report_scores_each_whole_picture_without_its_padding(folder):
    data, solver = ImageData(folder, task="blocks", crop=33), tsb.PatchSBL(tol=0, max_iter=5)
    report, figures = tsb.lightning.compare({"SBL": solver}, data), []
    for trial in data.trials("test", torch.device("cpu")):
        inside = trial.x > 0
        figures.append(float(tsb.metrics.psnr_db(solver(trial.y, trial.A).clamp(0, 1)[inside], trial.x[inside])))
    assert len(figures) == 2
    assert report.rows[0]["psnr_db"] == pytest.approx(np.mean(figures), abs=1e-3)
    assert report.pictures["truth"].shape[1] == report.pictures["measurement"].shape[1] == 40


@pytest.mark.parametrize("task", ["mri", "blur"])
def test_the_recipe_trains_and_reports(task, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = ["--data.crop=24", "--model.n_layers=3", "--trainer.max_steps=25", "--trainer.enable_progress_bar=false"]
    monkeypatch.setattr(
        sys, "argv", ["tsb-train", "--config", RECIPE, f"--data.folder={folder}", f"--data.task={task}", *small]
    )
    cli.main()
    run = tmp_path / "runs/images/version_0"
    rows = {row["method"]: row["psnr_db"] for row in json.loads((run / "report.json").read_text())}
    assert rows["unrolled PatchSBL, trained"] > rows["unrolled PatchSBL, untrained"] + 0.2
    assert min(rows["TV"], rows["PatchSBL, fixed"]) > 20
    assert (run / "reconstructions.png").exists()
    assert tsb.load(run / "net.safetensors").n_layers == 3


@pytest.mark.parametrize("kind", [ImageData, PatchData])
def test_resuming_notices_changed_pictures_but_not_stray_files(kind, folder, tmp_path):
    def build():
        return kind(folder, **{"crop" if kind is ImageData else "patch_size": 8})

    torch.save({"state_dict": {}, kind.__name__: build().state_dict()}, tmp_path / "run.ckpt")
    (folder / "notes.txt").touch()
    check_fits(tmp_path / "run.ckpt", torch.nn.Module(), build())
    Image.open(folder / "3.png").rotate(180).save(folder / "3.png")
    with pytest.raises(ValueError, match=r"pictures in .* has changed"):
        check_fits(tmp_path / "run.ckpt", torch.nn.Module(), build())


@pytest.mark.parametrize("choice", ["--data=ImageData", "--data.task=cs"])
def test_whole_pictures_bring_their_own_recipe(choice, folder):
    arguments = [choice, f"--data.folder={folder}", "--data.crop=16", "--model.n_layers=2"]
    assert cli._Command(arguments).model.loss == "psnr"
    with pytest.raises(ValueError, match="ALISTA is built for one matrix"):
        cli._Command([*arguments, "--model.baseline=ALISTA"])


def test_a_small_crop_keeps_its_shape_when_rows_are_held_out(folder):
    data = ImageData(folder, crop=16)
    y, x, _ = batch = next(iter(data.train_dataloader()))
    trial = UnrolledModule(tsb.PatchSBL().unroll(2), data.A, loss="held_out").trial(batch, 0, hide=True)
    assert trial.y.shape[-1] < y.shape[-1]
    assert distance(tsb.PatchSBL()(trial.y, trial.A), x) < 0.3
