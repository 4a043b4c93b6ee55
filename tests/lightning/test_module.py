import copy
import math

import pytest
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint

import torchsparse_bayes as tsb
from torchsparse_bayes.lightning import ArrayData, OFDMData, SyntheticData, UnrolledModule, baselines, compare
from torchsparse_bayes.lightning.trial import held_out_trial


def small(**options):
    return SyntheticData(**{"shape": (30, 60), "snr_db": 30, "n_test": 100, "n_batches": 20, **options})


def weights(module):
    return torch.cat([parameter.detach().flatten() for parameter in module.parameters()])


@pytest.mark.parametrize(
    ("loss", "schedule"),
    [
        ("all_layers", "end_to_end"),
        ("supervised", "layer_by_layer"),
        ("objective", "end_to_end"),
        ("held_out", "end_to_end"),
    ],
)
def test_each_loss_lowers_the_true_error(loss, schedule, trainer):
    data, net = small(complex=loss == "all_layers"), tsb.Lasso(0.05).unroll(4)
    before = compare({"net": net}, data).rows[0]["nmse_db"]
    blind = ArrayData(A=data.A, y=data.training_sample[0], n_batches=20)
    module = UnrolledModule(net, data.A, loss=loss, schedule=schedule, lr=0.1)
    trainer(max_steps=30).fit(module, blind if loss in ("objective", "held_out") else data)
    assert compare({"net": net}, data).rows[0]["nmse_db"] < before - 1


@pytest.mark.parametrize("loss", ["supervised", "objective"])
def test_layers_join_one_by_one(loss, trainer):
    moved = []

    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            moved.append(int((module.net.raw_threshold != 0).sum()))

    module = UnrolledModule(tsb.Lasso(0.05).unroll(3), small().A, loss=loss, schedule="layer_by_layer")
    trainer(max_steps=12, callbacks=Watch()).fit(module, small())
    assert moved == [1, 1, 2, 2] + [3] * 8


@pytest.mark.parametrize("n", [20, 1000])  # a matrix, and an operator too large to be worth one
def test_held_out_rows_are_hidden_from_the_solver(n):
    A, x = tsb.operators.SubsampledDCT(n), torch.randn(3, n)
    trial = held_out_trial(A(x), A, 0.1, torch.Generator())
    assert trial.y.shape[-1] == 0.9 * n
    assert torch.allclose(trial.A(x), trial.y, atol=1e-4)
    assert trial.score(trial.A.adjoint(trial.y)) == pytest.approx(0, abs=1e-3)  # this fits the seen rows exactly
    assert trial.score(x) < -100


def test_the_likelihood_finds_the_prior(trainer):
    data, net = small(), tsb.CCM(tsb.priors.BernoulliGaussian(0.3, 2.0)).unroll(1, learn=("prior",))
    module = UnrolledModule(net, data.A, loss=lambda estimate, x: 0 * estimate.sum(), lr=0.15, fit_prior=True)
    trainer(max_steps=60, limit_val_batches=0).fit(module, data)
    values = net.layer_values()
    assert (torch.tensor(0.3).logit() + values["prior_prob"]).sigmoid().item() == pytest.approx(0.1, abs=0.02)
    assert 2 * values["prior_std"].exp().item() == pytest.approx(1, abs=0.15)


def test_a_ccm_net_learns_how_far_to_whiten():
    data, solver = SyntheticData(snr_db=30, n_test=48), tsb.CCM(tsb.priors.BernoulliGaussian(0.1))
    plain, leaning = solver.unroll(16), solver.unroll(16, learn=("threshold", "step", "coupling"))
    y, x = data.test_set
    error = tsb.metrics.nmse_db(leaning(y, data.A), x)
    assert error < tsb.metrics.nmse_db(plain(y, data.A), x) - 0.05
    error.backward()
    assert leaning.raw_lean.grad.all()
    leaning.initial_lean.zero_()
    assert torch.equal(leaning(y, data.A), plain(y, data.A))


def test_data_without_truth_get_a_report(tmp_path, trainer):
    known = small()
    data, net = ArrayData(A=known.A, y=known.training_sample[0][:200]), tsb.Lasso(0.05).unroll(2)
    report = compare({**baselines(data), "net": net}, data)
    lasso, _, shallow = report.rows
    assert lasso["held_out_db"] < shallow["held_out_db"] - 3
    assert math.isnan(lasso["nmse_db"])
    assert "held-out dB" in str(report)
    with pytest.raises(ValueError, match="use loss='held_out'"):
        trainer(max_steps=1).fit(UnrolledModule(net, data.A), data)


def test_the_peak_is_that_of_a_waveform_with_exact_data(trainer):
    data, net = OFDMData(n_tones=16, n_reserved=3, n_test=40, batch_size=8), tsb.FITRA(0.3).unroll(3)
    untrained = copy.deepcopy(net)
    trainer(max_steps=20).fit(UnrolledModule(net, data.A, loss="peak", lr=0.2), data)
    before, after = (row["peak_db"] for row in compare({"untrained": untrained, "trained": net}, data).rows)
    y, plain = data.test_set
    spectrum = torch.fft.fft(net(y, data.A).detach(), norm="ortho")
    spectrum[:, data.A.indices] = y
    peaks = torch.fft.ifft(spectrum, norm="ortho").abs().amax(-1)
    assert after == pytest.approx(20 * (peaks / plain.abs().amax(-1)).log10().mean().item(), abs=1e-3)
    assert after < before - 0.2


def test_a_learned_baseline_trains_and_compares(trainer):
    data = small()
    nets = {"untrained": tsb.ALISTA(data.A, 4), "trained": tsb.ALISTA(data.A, 4)}
    module = UnrolledModule(nets["trained"], data.A, lr=0.1)
    trainer(max_steps=20).fit(module, data)
    report = compare(nets, data)
    assert module.net is nets["trained"]
    assert report.by_layer["trained"][-1] < report.by_layer["untrained"][-1] - 1
    for use in (lambda other: UnrolledModule(module.net, other.A), lambda other: compare(nets, other)):
        with pytest.raises(ValueError, match="bound to another A"):
            use(small(seed=1))


def test_tuning_finds_what_a_grid_finds():
    data = small()
    found = baselines(data, tsb.Lasso(3.0), 5)
    grid = {str(lam): tsb.Lasso(lam, tol=0, max_iter=5) for lam in torch.logspace(-3, 0, 13).tolist()}
    tuned, *others = (row["nmse_db"] for row in compare({"tuned": found["Lasso, fixed, 5 steps"], **grid}, data).rows)
    assert tuned == pytest.approx(min(others), abs=0.2)


def test_losses_that_cannot_work_are_refused():
    A = torch.eye(3)
    with pytest.raises(ValueError, match="noise level that its net learns"):
        UnrolledModule(tsb.CCM().unroll(2), A, loss="objective")
    with pytest.raises(ValueError, match="learns matrices"):
        UnrolledModule(tsb.LISTA(A, 2), loss="held_out")


class KilledError(Exception):
    pass


@pytest.mark.parametrize(("every", "killed_at", "workers"), [(None, 7, 1), (3, 7, 0), (5, 7, 0)])
def test_a_killed_run_resumes_to_the_same_weights(every, killed_at, workers, trainer, tmp_path):
    class Kill(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == killed_at:
                raise KilledError

    def fit(*callbacks, checkpoint=None):
        data = small(n_batches=5, num_workers=workers if checkpoint else 0)
        module = UnrolledModule(tsb.Lasso(0.05).unroll(3), data.A, loss="held_out", schedule="layer_by_layer")
        trainer(max_epochs=3, callbacks=list(callbacks)).fit(module, data, ckpt_path=checkpoint)
        return weights(module)

    whole, keeper = fit(), ModelCheckpoint(tmp_path / "killed", every_n_train_steps=every)
    with pytest.raises(KilledError):
        fit(Kill(), keeper)
    assert torch.equal(fit(checkpoint=keeper.best_model_path), whole)


@pytest.mark.parametrize("spoil", [lambda loss: loss + torch.inf, lambda loss: (0 * loss).sqrt()], ids=["loss", "grad"])
def test_a_loss_that_is_not_finite_stops_the_run(spoil, trainer):
    def loss(estimate, x):
        error = (estimate - x).square().mean()
        return spoil(error) if run.global_step == 7 else error

    data, run = small(n_batches=5), trainer(max_epochs=3, enable_checkpointing=True)
    module = UnrolledModule(tsb.Lasso(0.05).unroll(2), data.A, loss=loss)
    with pytest.raises(FloatingPointError, match=r"not finite at step 8.*step=5\.ckpt"):
        run.fit(module, data)
    assert weights(module).isfinite().all()
    module.load_state_dict(torch.load(run.checkpoint_callback.best_model_path)["state_dict"])
    assert weights(module).isfinite().all()
