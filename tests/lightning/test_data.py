import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import save_file
from torch.utils.data import Dataset, IterableDataset, TensorDataset

import torchsparse_bayes as tsb
from torchsparse_bayes.lightning import ArrayData, DatasetData, OFDMData, PatchData, SinusoidData, SyntheticData
from torchsparse_bayes.lightning.data.pictures import read_folder

SMALL = {"n_batches": 4, "batch_size": 8}


class Noisy(Dataset):
    def __len__(self):
        return 30

    def __getitem__(self, index):
        return index + torch.rand(2, 3) / 2, "label"


MODULES = {
    "synthetic": lambda **o: SyntheticData(tsb.priors.Laplace(1.0), shape=(4, 8), snr_db=20, n_test=9, **SMALL, **o),
    "complex": lambda **o: SyntheticData(tsb.priors.Gaussian(), shape=(4, 8), complex=True, n_test=9, **SMALL, **o),
    "democratic": lambda **o: SyntheticData(tsb.priors.Democratic(8, 1.0), shape=(4, 8), n_test=9, **SMALL, **o),
    "sinusoids": lambda **o: SinusoidData(n_samples=8, n_frequencies=9, span=20, n_test=9, **SMALL, **o),
    "ofdm": lambda **o: OFDMData(n_tones=16, n_reserved=2, n_test=9, **SMALL, **o),
    "dataset": lambda **o: DatasetData(Noisy(), torch.eye(6), items="x, label", **SMALL, **o),
}


def drawn(data):
    return torch.cat([batch[-1] for batch in data.train_dataloader()])


@pytest.mark.parametrize("make", MODULES.values(), ids=MODULES)
def test_data_are_seeded_and_never_repeat(make):
    data = make()
    x = drawn(data)
    assert torch.equal(x, drawn(make()))
    assert not torch.equal(x, drawn(make(seed=1)))
    every = torch.cat([x, data.validation_set[1], data.test_set[1]])
    assert len({tuple(row.tolist()) for row in every}) == len(every)
    y, x = data.test_set
    assert tsb.metrics.nmse_db(data.A(x), y) < -15


def test_workers_share_out_the_same_batches():
    assert torch.equal(drawn(MODULES["dataset"](num_workers=2)), drawn(MODULES["dataset"]()))


def test_batches_are_still_drawn_after_the_trainer_moves_a():
    data = MODULES["synthetic"]()
    before = drawn(data)
    data.A.to("meta")
    assert torch.equal(drawn(data), before)


def test_drawn_matrices_and_structured_signals():
    A = SyntheticData(shape=(2000, 6), correlation=0.9).A.matrix
    assert (A.T @ A)[0].tolist() == pytest.approx([0.9**k for k in range(6)], abs=0.04)
    assert torch.linalg.cond(SyntheticData(shape=(100, 200), condition=50).A.matrix) == pytest.approx(50, rel=0.1)
    runs = tsb.states.Chain([[0.95, 0.05], [0.2, 0.8]], [0.8, 0.2])
    active = SyntheticData(shape=(5, 100), states=runs, n_test=300).test_set[1] != 0
    assert active[:, 1:][active[:, :-1]].float().mean() == pytest.approx(0.8, abs=0.03)


def test_a_series_is_its_tone():
    data = SinusoidData(n_samples=64, n_frequencies=31, n_tones=1, amplitudes=(3, 3), n_test=20)
    y, x = data.test_set
    size, place = (torch.fft.rfft(y).abs() / 32).max(-1)
    assert size.tolist() == pytest.approx([3] * 20, abs=1e-4)
    assert torch.equal(place - 1, x.abs().argmax(-1) % 31)


def test_a_symbol_is_qam_in_the_band_and_silent_elsewhere():
    spectrum = torch.fft.fft(OFDMData(n_tones=16, n_reserved=3, n_test=50).test_set[1], norm="ortho")
    used = spectrum.abs().amax(0) > 1e-3
    assert (used.sum(), used[8:-8].sum()) == (13, 0)
    assert torch.view_as_real(spectrum[:, used]).round(decimals=3).unique().tolist() == [-3, -1, 1, 3]


def test_arrays_come_from_files(tmp_path):
    A, x = torch.randn(3, 4), torch.randn(20, 4, dtype=torch.complex64)
    np.save(tmp_path / "x.npy", np.asfortranarray(x.numpy()).astype(">c8"))
    np.savez_compressed(tmp_path / "all.npz", A=A, signals=x)
    save_file({"A": A, "x": x}, tmp_path / "all.safetensors")
    expected = ArrayData(x, A).test_set
    for files in [("x.npy", "all.npz"), ("all.npz:signals", "all.npz"), ("all.safetensors", "all.safetensors")]:
        found = ArrayData(*[tmp_path / name for name in files]).test_set
        assert all(map(torch.equal, found, expected))

    np.save(tmp_path / "objects.npy", np.array([{}]))
    (tmp_path / "x.csv").write_text("1,2,3,4\n1,two,3,4\n")
    refusals = {"none.npy": "does not exist", "all.npz": "only .'A', 'signals'.", "objects.npy": "objects"}
    for name in ("x.npy", "all.npz", "all.safetensors"):
        (tmp_path / f"cut-{name}").write_bytes((tmp_path / name).read_bytes()[:-40])
        refusals[f"cut-{name}"] = "cut short"
    for name, cause in {**refusals, "x.csv": "'two' in line 2"}.items():
        with pytest.raises((ValueError, FileNotFoundError), match=cause):
            ArrayData(tmp_path / name, A)
    with pytest.raises(ValueError, match="transpose"):
        ArrayData(x.T, A)


def test_datasets_of_each_kind():
    class Endless(IterableDataset):
        def __iter__(self):
            while True:
                yield np.ones(3)

    assert DatasetData(Endless(), torch.eye(3), max_items=50).test_set[1].shape == (5, 3)
    pairs = TensorDataset(torch.ones(20, 2), torch.zeros(20, 3))
    y, x = DatasetData(pairs, torch.eye(2, 3), items="y, x").test_set
    assert (y.sum(), x.sum()) == (4, 0)
    with pytest.raises(ValueError, match="set items"):
        DatasetData(pairs, torch.eye(2, 3))


def test_a_folder_as_people_keep_it(tmp_path):
    grey = np.random.default_rng(0).integers(0, 256, (6, 20, 24), dtype=np.uint8)
    (tmp_path / "more").mkdir()
    Image.fromarray(grey[0]).save(tmp_path / "a grey.png")
    Image.fromarray(grey[1]).convert("RGB").save(tmp_path / "b.BMP")
    Image.fromarray(grey[2]).convert("RGBA").save(tmp_path / "c.PNG")
    Image.fromarray(grey[3].astype(np.uint16) * 257).save(tmp_path / "d.png")
    Image.fromarray((grey[4].astype(np.uint16) * 257).astype(">u2")).save(tmp_path / "e.TIF")
    Image.fromarray(grey[5]).convert("P").save(tmp_path / "more" / "f.gif")
    Image.fromarray(grey[0]).save(tmp_path / "z copy.bmp")
    Image.fromarray(grey[0, :5]).save(tmp_path / "icon.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "a grey.png").read_bytes()[:200])
    (tmp_path / "Thumbs.db").write_text("stray")
    (tmp_path / ".DS_Store").write_text("hidden")
    with pytest.warns(UserWarning, match="Using 6 pictures") as caught:
        pictures = read_folder(tmp_path, 8)
    assert all(name in str(caught[0].message) for name in ("z copy.bmp", "icon.png", "cut.png", "Thumbs.db"))
    assert torch.allclose(torch.stack(pictures), torch.from_numpy(grey) / 255, atol=1e-5)
    with pytest.raises(ValueError, match=r"at least 2 usable.*smaller than a patch"):
        PatchData(tmp_path, patch_size=32)


def test_a_folder_is_split_by_picture(tmp_path):
    for level in range(5):
        Image.new("L", (12, 9), 50 * level).save(tmp_path / f"{level}.png")
    data = PatchData(tmp_path, patch_size=4)
    levels = [set(x[:, 0].round(decimals=2).tolist()) for x in (drawn(data), data.validation_set[1], data.test_set[1])]
    assert [len(found) for found in levels] == [3, 1, 1]
    assert len(set.union(*levels)) == 5
