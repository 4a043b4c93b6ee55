import json
import sys

import lightning
import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance
from torchsparse_bayes.lightning import ArrayData, PatchData, SyntheticData, UnrolledModule, cli, compare

pytestmark = pytest.mark.filterwarnings("ignore:.*workers.*", "ignore:.*LeafSpec.*")


def test_training_beats_the_untrained_net():
    data = SyntheticData(shape=(30, 60), snr_db=30, n_test=200, n_batches=20)
    nets = {name: tsb.Lasso(0.05).unroll(4) for name in ("untrained", "trained")}
    trainer = lightning.Trainer(max_epochs=2, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(UnrolledModule(nets["trained"], data.A, lr=0.1), data)
    report = compare(nets, data)
    before, after = report.rows
    assert (before["trained"], after["trained"]) == (False, True)
    assert after["nmse_db"] < before["nmse_db"] - 2
    assert report.by_layer["trained"][-1] == pytest.approx(after["nmse_db"])
    (tested,) = trainer.test(UnrolledModule(nets["trained"], data.A), data, verbose=False)
    assert tested["test_nmse_db"] == pytest.approx(after["nmse_db"], abs=1e-3)


def test_patches_tile_the_test_picture_and_are_measured_as_stated():
    from skimage import data as pictures

    data = PatchData()
    y, x = data.test_set
    assert distance(data._picture(x), torch.from_numpy(pictures.camera()) / 255) < 1e-5
    assert torch.allclose(data.A.matrix @ data.A.matrix.T, torch.eye(64), atol=1e-5)
    assert (y - data.A(x)).std() == pytest.approx(0.01, rel=0.02)


def test_arrays_are_split_without_overlap():
    x = torch.arange(50.0)[:, None].repeat(1, 3)
    data = ArrayData(x, torch.eye(3), y=-x, n_batches=20)
    batches = list(data.train_dataloader())
    assert all(torch.equal(y, -x) for y, x in batches)
    splits = [
        set(x[:, 0].tolist()) for x in (torch.cat([x for _, x in batches]), data.validation_set[1], data.test_set[1])
    ]
    assert [len(split) for split in splits] == [40, 5, 5]
    assert len(set.union(*splits)) == 50
    with pytest.raises(ValueError, match="to match A"):
        ArrayData(x, torch.eye(4))


@pytest.mark.parametrize("images", [True, False])
def test_the_command_writes_its_results_where_it_is_run(images, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "available", lambda name: images)
    small = "--data.patch_size=4" if images else "--data.shape=[12,24]"
    monkeypatch.setattr(sys, "argv", ["tsb-train", small, "--data.n_batches=2", "--model.n_layers=2"])
    cli.main()
    (report,) = tmp_path.glob("runs/*/*/report.json")
    rows, output = json.loads(report.read_text()), capsys.readouterr()
    assert {"lasso", "weighted lasso", "OMP", "LMMSE", "CCM, fixed"} <= {row["method"] for row in rows}
    assert [row["method"] for row in rows if row["trained"]] == ["unrolled CCM, trained"]
    assert all(row["method"] in output.out for row in rows)
    assert ("synthetic signals" in output.err) != images
    assert report.with_name("reconstructions.png").exists() == images
    assert tsb.load(report.with_name("net.safetensors")).n_layers == 2
