import copy
import json
import random
import re
import sys
from argparse import ArgumentError
from pathlib import Path

import lightning
import numba
import numpy as np
import pytest
import torch
import yaml

import torchsparse_bayes as tsb
from tests.problems import distance
from torchsparse_bayes.lightning import ArrayData, PatchData, SyntheticData, UnrolledModule, cli, compare
from torchsparse_bayes.lightning.data import patches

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
    assert distance(data.as_picture(x), torch.from_numpy(pictures.camera()) / 255) < 1e-5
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
    monkeypatch.setattr("torchsparse_bayes.lightning.arguments.available", lambda name: images)
    small = "--data.patch_size=4" if images else "--data.shape=[12,24]"
    monkeypatch.setattr(sys, "argv", ["tsb-train", small, "--data.n_batches=2", "--model.n_layers=2"])
    monkeypatch.setattr("torchsparse_bayes.lightning.rivals._MOST_TRIES", 5)
    monkeypatch.setattr(patches, "_grey", lambda name, whole=patches._grey: whole(name)[:40, :40])
    cli.main()
    (report,) = tmp_path.glob("runs/*/*/report.json")
    rows, output = json.loads(report.read_text()), capsys.readouterr()
    assert {"lasso", "weighted lasso", "OMP", "LMMSE", "CCM, fixed", "CCM, fixed, 2 steps"} <= {
        row["method"] for row in rows
    }
    trained = ["unrolled CCM, trained", *["unrolled EMSBL, trained"] * images]
    assert [row["method"] for row in rows if row["trained"]] == trained
    assert report.with_name("unrolled_EMSBL.safetensors").exists() == images
    assert report.with_name("error_by_time.png").exists()
    assert all(row["method"] in output.out for row in rows)
    assert ("synthetic signals" in output.err) != images
    assert report.with_name("reconstructions.png").exists() == images
    assert tsb.load(report.with_name("net.safetensors")).n_layers == 2


RECIPES = sorted(Path(__file__).parents[2].glob("training/*.yaml"))
OWN = """
data: {class_path: ArrayData, init_args: {A: own.npz, y: own.npz, n_batches: 2}}
model: {solver: {class_path: Lasso, init_args: {lam: 0.1}}, n_layers: 2, loss: held_out}
trainer: {max_epochs: 2, enable_progress_bar: false}
"""


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda path: path.stem)
def test_each_recipe_gives_gradients(recipe, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(patches, "_grey", lambda name: torch.rand(40, 40))
    command = cli._Command([f"--config={recipe}", "--data.batch_size=2", "--model.n_layers=2"])
    command.model._loss(command.datamodule._batch(0)).backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in command.model.parameters())


@pytest.fixture
def command(tmp_path, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["tsb-train", *arguments])
        cli.main()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchsparse_bayes.lightning.report.available", lambda name: False)
    data = SyntheticData(shape=(10, 20), snr_db=30, n_test=60)
    np.savez("own.npz", A=data.A.matrix, y=data.test_set[0])
    Path("own.yaml").write_text(OWN)
    return run


def test_the_command_resumes_a_run_on_the_users_measurements(command):
    command("--config", "own.yaml", "--trainer.callbacks=ModelCheckpoint", "--trainer.callbacks.save_top_k=-1")
    first = Path("runs/lightning_logs/version_0")
    next(first.rglob("epoch=1*.ckpt")).unlink()  # as if killed in the second epoch
    command("--resume", str(first))
    whole, resumed = (tsb.load(first.with_name(name) / "net.safetensors") for name in ("version_0", "version_1"))
    assert whole.raw_step.all()
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert json.loads((first / "report.json").read_text())[0]["held_out_db"] < 0
    with pytest.raises(SystemExit, match="from another recipe"):
        command("--resume", str(first), "--model.n_layers=3")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("--data.y=missing.npy", "missing.npy, which does not exist"),
        ("--model.loss=supervised", "use loss='held_out'"),
        ("--model.solver.lam=-1", "lam must be"),
        ("--data.snr_db=20", r"^tsb-train: error: snr_db is for simulating y.* null\.$"),
        ("--resume=own.npz", "not a checkpoint"),
    ],
)
def test_the_command_names_what_is_wrong(command, change, cause):
    with pytest.raises(SystemExit, match=cause):
        command("--config=own.yaml", change)


def test_recipes_as_windows_saves_them(command):
    Path("wide.yaml").write_text(OWN, encoding="utf-16")
    assert cli._Command(["-c", "wide.yaml"]).model.fixed.lam == 0.1
    Path("old.yaml").write_text("\n# données" + OWN, encoding="cp1252")
    Path("empty.yaml").touch()
    for name, cause in {"old": "Line 2 .* not UTF-8", "empty": "is empty", "absent": "does not exist"}.items():
        with pytest.raises(SystemExit, match=cause):
            command("--config", f"{name}.yaml")


@pytest.mark.parametrize("images", [True, False])
def test_the_demos_noise_stays_with_its_own_data(command, images, monkeypatch):
    monkeypatch.setattr("torchsparse_bayes.lightning.arguments.available", lambda name: images)
    own = cli._Command(["--data", "ArrayData", "--data.A=own.npz", "--data.y=own.npz", "--model.loss=held_out"])
    assert (own.datamodule.noise_std, own.datamodule.snr_db) == (None, None)
    assert not own.config_init["rivals"]
    synthetic = cli._Command(["--data=SyntheticData", "--data.shape=[4,8]"]).datamodule
    assert (synthetic.noise_std, synthetic.snr_db) == (None, None if images else 40)


def test_a_run_that_compiled_a_kernel_is_not_the_one_timed():
    sizes, kernel = [], numba.njit(lambda: 0)

    class Late(tsb.SupportOracle):
        def check(self, problem):
            sizes.append(len(problem.y))
            if len(problem.y) > 2:
                kernel()

    data = SyntheticData(shape=(4, 8), n_test=5)
    compare({"cold": Late(), "warm": Late()}, data)
    assert sizes == [2, 5, 5, 2, 5]


def test_a_large_signal_is_solved_once():
    sizes = []

    class Counted(tsb.Lasso):
        def check(self, problem):
            sizes.append(len(problem.y))

    data = ArrayData(torch.ones(3, 2**19), tsb.operators.Diagonal(torch.ones(2**19)))
    (row,) = compare({"lasso": Counted(0.1, tol=0, max_iter=1, backend="torch")}, data).rows
    assert (sizes, row["nmse_db"]) == ([1], pytest.approx(-20, abs=0.1))


def test_solvers_may_be_named_by_numbers():
    data = SyntheticData(shape=(4, 8), n_test=5)
    assert str(compare({0.5: tsb.SupportOracle()}, data)).splitlines()[1].startswith("0.5     ")
    with pytest.raises(TypeError, match="ArrayData"):
        compare({}, data.test_set)


def test_the_baselines_have_no_units():
    y, x = (data := SyntheticData(shape=(10, 20), snr_db=30, n_test=200)).test_set
    x[:, 0] = 0  # a coefficient with no spread to weigh it by
    y = x @ data.A.matrix.T + 0.05 * torch.randn_like(y)
    small, large = (tsb.lightning.baselines(ArrayData(unit * x, data.A, y=unit * y)) for unit in (1, 1024))
    for name in ("lasso", "weighted lasso"):
        torch.testing.assert_close(large[name].lam, 1024 * small[name].lam)


def test_a_run_is_enough_to_use_its_net_and_notices_a_changed_file(command):
    command("--config", "own.yaml", "--data.basis=dct")
    run, own = Path("runs/lightning_logs/version_0"), dict(np.load("own.npz"))
    basis = tsb.operators.SubsampledDCT(20).H
    expected = basis(tsb.load(run / "net.safetensors")(own["y"], own["A"] @ basis))
    assert distance(tsb.load(run / "layer.safetensors")(own["y"]), expected) < 1e-5
    with pytest.raises(IsADirectoryError, match=r"net\.safetensors"):
        tsb.load(run)
    np.savez("own.npz", A=own["A"][::-1], y=own["y"])
    with pytest.raises(SystemExit, match=r"own\.npz, has changed"):
        command("--resume", str(run))


def test_a_recipe_finds_its_files_from_another_folder(command, monkeypatch):
    Path("own.yaml").write_text("# donn\u00e9es" + OWN, encoding="utf-8")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert cli._Command(["-c", "../own.yaml"]).datamodule.A.shape == (10, 20)


def test_the_help_is_short_and_a_solver_can_be_named(command, capsys):
    with pytest.raises(SystemExit):
        command("--help")
    lines = capsys.readouterr().out.splitlines()
    assert (lines[0], len(lines) <= 48) == ("Examples:", True)
    small = ["--config", "synthetic", "--data.shape=[4,8]", "--model.solver", "Lasso"]
    assert cli._Command([*small, "--model.solver.lam=0.1"]).model.fixed.lam == 0.1
    with pytest.raises(SystemExit):
        command(*small)
    assert "--model.solver.lam" in capsys.readouterr().err


@pytest.mark.parametrize(
    "junk",
    [
        "[1, 2]",
        "data: 3",
        "model: {n_layers: many}",
        "a: [",
        "trainer: {max_epoch: 1}",
        "data: {class_path: Nothing}",
        "model: null",
    ],
)
def test_a_broken_recipe_ends_with_a_message(command, junk, capsys):
    Path("junk.yaml").write_text(junk)
    with pytest.raises(SystemExit) as caught:
        command("--config", "junk.yaml")
    assert "tsb-train: error: " in f"{caught.value}{capsys.readouterr().err}"


class Rates(lightning.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, *_):
        self.seen.append(trainer.optimizers[0].param_groups[0]["lr"])


def fit(module, data, epochs, checkpoint=None, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(max_epochs=epochs, **quiet, **options)
    trainer.fit(module, data, ckpt_path=checkpoint)
    return trainer


def test_a_resumed_run_takes_a_new_rate_and_length_without_a_jump(tmp_path):
    data, rates = SyntheticData(shape=(4, 8), n_test=4, n_batches=20), Rates()
    module = UnrolledModule(tsb.Lasso(0.1).unroll(2), data.A, lr=0.1)
    fit(module, data, 1).save_checkpoint(tmp_path / "run.ckpt")
    fit(UnrolledModule(tsb.Lasso(0.1).unroll(2), data.A, lr=0.01), data, 3, tmp_path / "run.ckpt", callbacks=rates)
    assert 0.004 < max(rates.seen) < 0.0075
    assert np.abs(np.diff([0, *rates.seen, 0])).max() < 0.001
    with pytest.raises(TypeError, match="net="):
        UnrolledModule.load_from_checkpoint(tmp_path / "run.ckpt")
    twin = UnrolledModule.load_from_checkpoint(tmp_path / "run.ckpt", net=tsb.Lasso(0.1).unroll(2), A=data.A)
    assert torch.equal(twin.net.raw_step, module.net.raw_step)
    with pytest.raises(ValueError, match="bf16-mixed"):
        fit(twin, data, 1, precision="bf16-true")


def test_the_best_epoch_is_kept():
    class Spoil(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            module.net.raw_threshold.data += 5 * trainer.current_epoch

    data = SyntheticData(shape=(10, 20), snr_db=30, n_test=4, n_batches=2)
    module = UnrolledModule(tsb.Lasso(0.1).unroll(2), data.A)
    fit(module, data, 2, callbacks=Spoil())
    assert module.net.raw_threshold.min() > 4
    module.restore_best()
    assert 0 < module.net.raw_threshold.abs().max() < 0.2


@pytest.mark.parametrize("spoilt", [False, True])
def test_steps_after_the_last_validation_are_kept_if_they_help(spoilt):
    data = SyntheticData(shape=(10, 20), snr_db=30, n_test=4, n_batches=5, seed=1)
    module = UnrolledModule(tsb.Lasso(0.1).unroll(2), data.A, lr=0.1)
    validated = float(fit(module, data, 2, max_steps=9).callback_metrics["val_nmse_db"])
    module.net.raw_threshold.data += 5 * spoilt
    module.restore_best()
    y, x = data.validation_set
    gain = validated - float(tsb.metrics.nmse_db(module(y).detach(), x))
    assert abs(gain) < 1e-3 if spoilt else gain > 0.01


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("--data.snr=3", r"SyntheticData has no setting snr \(did you mean snr_db"),
        ("--model.solver=Laso", r"no class Laso \(did you mean Lasso"),
        ("--data=Arraydata", r"no class Arraydata \(did you mean ArrayData"),
        ("--data.snr_db=much", r"(?s)snr_db.*value: much$"),
    ],
)
def test_a_mistyped_flag_is_named(mistake, cause):
    with pytest.raises(ArgumentError) as caught:
        cli._Command(["--config=synthetic", mistake])
    assert re.search(cause, cli._plain(caught.value))
    assert "NoneType" not in cli._plain(caught.value)


@pytest.mark.parametrize("solver", ["VAMP", "FastSBL"])
def test_the_default_recipe_takes_any_solver_and_flags_in_any_order(command, solver):
    own = ["--data.y=own.npz", "--data.A=own.npz", "--data=ArrayData", "--model.loss=held_out"]
    assert type(cli._Command([*own, f"--model.solver={solver}"]).model.fixed).__name__ == solver


def test_a_run_without_a_logger_does_not_overwrite_another(command):
    Path("runs").mkdir()
    Path("runs/config.yaml").touch()
    with pytest.raises(SystemExit, match="runs holds an earlier run"):
        command("--config=own.yaml", "--trainer.logger=false")


def test_a_trained_matrix_measures_afresh():
    A = torch.nn.Parameter(torch.randn(10, 20) / 3)
    data = ArrayData(tsb.priors.BernoulliGaussian(0.1).sample((200, 20)), A, n_batches=10)
    module, before = UnrolledModule(tsb.Lasso(0.05).unroll(4), A, lr=0.1), data.test_set[0]
    logged = fit(module, data, 2).callback_metrics["val_nmse_db"]
    x = data.validation_set[1]
    assert float(logged) == pytest.approx(float(tsb.metrics.nmse_db(module(x @ A.T).detach(), x)), abs=0.01)
    assert distance(data.test_set[0], data.test_set[1] @ A.T) < 1e-6 < 0.1 < distance(data.test_set[0], before)


def test_a_trained_matrix_is_not_measured_in_workers():
    data = ArrayData(torch.randn(20, 8), torch.nn.Parameter(torch.randn(4, 8)), n_batches=2, num_workers=1)
    batches = iter(data.train_dataloader())
    next(batches)
    data.A.matrix.data.mul_(2)
    y, x = next(batches)
    assert distance(y, data.A(x)) < 1e-6


def test_a_net_must_be_given_the_basis_of_its_data():
    data = ArrayData(torch.randn(20, 8), A := torch.randn(4, 8), basis="dct")
    with pytest.raises(ValueError, match=r"pass data\.A"):
        fit(UnrolledModule(tsb.Lasso(0.1).unroll(2), A), data, 1)


def test_any_change_to_a_recipe_builds_or_names_the_cause(command):
    recipe, rng = yaml.safe_load((Path(cli.__file__).parent / "recipes/synthetic.yaml").read_text()), random.Random(0)
    recipe["data"]["init_args"] |= {"shape": [4, 8], "n_test": 2}

    def places(node):
        for key, value in node.items():
            yield node, key
            yield from places(value) if isinstance(value, dict) else ()

    outcomes = set()
    for _ in range(25):
        changed = copy.deepcopy(recipe)
        node, key = rng.choice(list(places(changed)))
        node[rng.choice([key, key, f"{key}s"])] = rng.choice(
            [None, -1, 0, 3, 1.5, "x", [], [1, "y"], {}, {"a": 1}, True]
        )
        Path("fuzzed.yaml").write_text(yaml.safe_dump(changed))
        try:
            outcomes.add(type(cli._Command(["--config", "fuzzed.yaml"]).model).__name__)
        except (ArgumentError, *cli._REFUSALS) as error:
            assert any(word in cli._plain(error) for word in (key, "data")), changed  # noqa: PT017
            outcomes.add("refused")
    assert outcomes == {"Recipe", "refused"}
