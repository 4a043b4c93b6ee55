"""Matrices, pictures and recipes, as other programs write them."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
from PIL import Image

import torchsparse_bayes as tsb
from tests.problems import distance
from torchsparse_bayes.lightning import ArrayData, compare
from torchsparse_bayes.lightning.data.files import read_array
from torchsparse_bayes.lightning.data.pictures import read_folder

VALUES = [[1.5, -2.0, 0.0], [4.0, 0.0, 6e-3]]


@pytest.mark.parametrize(
    "content",
    [
        b"1.5,-2,0\n4,0,6e-3\n",
        b"My matrix, 2026\r\n\r\na;b;c;\r\n1,5;-2;0;\r\n;;;\r\n4;0;0,006;\r\n",
        b'sep=,\n"1,5","-2","0"\n"4","0","0,006"',
        b"# comment\n  1.5  -2 0\n  4.0   0 0.006",
        b"1,5 -2,0 0,0\n4,0 0,0 0,006",
        b",0,1,2\n0,1.5,-2,0\n1,4,0,0.006\n",
        b",a,b,c\n7,1.5,-2,0\n3,4,0,0.006\n",
        b"%%MatrixMarket matrix coordinate real general\n2 3 4\n1 1 1.5\n1 2 -2\n2 1 4\n2 3 6e-3\n",
        b"%%MatrixMarket matrix array real general\n2 3\n1.5\n4\n-2\n0\n0\n6e-3\n",
        b"0,1,2\n1.5,-2,0\n4,0,0.006\n",
        "gr\u00f6\u00dfe\tb\tc\n1.5\t\u22122\t0\n4\t0\t0.006".encode("utf-16"),
        "name|\u00e4|b|c\nfirst|1.5|-2|0\nsecond|4|0|0.006".encode("cp1252"),
    ],
)
def test_text_tables(content, tmp_path):
    (tmp_path / "A.csv").write_bytes(content)
    assert read_array(tmp_path / "A.csv", "A").tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,234;2\n3;4", "decimals or thousands"),
        ("1,2,x\n3,4,5\n6,7,8", "'x' in line 1"),
        ("1,2,3\n4,,6\n7,8,9", "'' in line 2, column 2"),
        ("1,2,3\n4,5,6\n7,8", "2 values in line 3"),
        ("1,2,3\n4,(5),6\n7,8,9", r"'\(5\)' in line 2"),
        ("#DIV/0!,2,3\n4,5,6\n7,8,9", "'#DIV/0!' in line 1"),
        ("0,1,2\n3,4,5", "may be a header"),
        ("", "no numbers"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 4\n1 1 1.5\n", "cut short"),
    ],
)
def test_a_doubtful_table_is_refused(content, cause, tmp_path):
    (tmp_path / "A.csv").write_text(content)
    with pytest.raises(ValueError, match=cause):
        read_array(tmp_path / "A.csv", "A")


def test_complex_tables(tmp_path):
    np.savetxt(tmp_path / "numpy.txt", [[1 + 2j, -3j], [4, 5]], delimiter=",")
    (tmp_path / "matlab.csv").write_text("1+2i,-0-3i\n4,5\n")
    for name in ("numpy.txt", "matlab.csv"):
        assert read_array(tmp_path / name, "A").tolist() == [[1 + 2j, -3j], [4, 5]]


def test_matlab_torch_and_sparse_files(tmp_path):
    A, x = np.array(VALUES), np.random.default_rng(0).standard_normal((20, 3))
    scipy.io.savemat(tmp_path / "d.mat", {"A": scipy.sparse.csc_array(A), "x": x})
    torch.save({"A": torch.tensor(A), "x": torch.tensor(x)}, tmp_path / "d.pt")
    scipy.sparse.save_npz(tmp_path / "A.npz", scipy.sparse.csr_array(A))
    for names in [("d.mat", "d.mat"), ("d.pt", "d.pt"), ("d.pt:x", "A.npz")]:
        assert (
            distance(ArrayData(*(tmp_path / name for name in names)).test_set[0], ArrayData(x, A).test_set[0]) < 1e-12
        )
    scipy.io.savemat(tmp_path / "struct.mat", {"problem": {"A": A}})
    with pytest.raises(ValueError, match="holds a struct"):
        read_array(tmp_path / "struct.mat", "A")
    torch.save(torch.nn.Linear(2, 2), tmp_path / "module.pt")
    with pytest.raises(ValueError, match="holds Python objects"):
        read_array(tmp_path / "module.pt", "A")


def test_twelve_bits_fill_the_range(tmp_path):
    for top in (4095, 2000):
        Image.fromarray(np.linspace(0, top, 64).reshape(8, 8).astype(np.uint16)).save(tmp_path / f"{top}.tif")
    with pytest.warns(UserWarning, match="use 12 bits"):
        tops = [float(picture.max()) for picture in read_folder(tmp_path, 4)]
    assert tops == pytest.approx([2000 / 4095, 1])


def test_a_basis_makes_smooth_signals_sparse():
    x = tsb.operators.SubsampledDCT(64).adjoint(tsb.priors.BernoulliGaussian(0.08).sample((300, 64)))
    A = torch.randn(32, 64) / 32**0.5
    raw, cosines = (compare({"cost $5_a$^": tsb.Lasso(0.01)}, ArrayData(x, A, basis=basis)) for basis in (None, "dct"))
    assert cosines.rows[0]["nmse_db"] < -25 < -5 < raw.rows[0]["nmse_db"]
    assert "basis='dct'" in str(raw)
    assert not cosines.notes


@pytest.mark.parametrize("name", ["cost $5_a$^", "$^$"])
def test_any_name_can_be_drawn(name, tmp_path):
    files = compare({name: tsb.Lasso(0.1).unroll(2)}, ArrayData(torch.randn(20, 4), torch.eye(4))).save(tmp_path)
    assert len(files) == 3


@pytest.mark.parametrize("count", [30, 12, 5])  # the last two make x or y square
def test_a_matlab_file_may_hold_its_signals_as_columns(count, tmp_path):
    rng, file = np.random.default_rng(0), tmp_path / "problem.mat"
    A, X = rng.standard_normal((5, 12)), rng.standard_normal((12, count))
    for stored in ({"X": X, "y": A @ X}, {"X": X.T, "y": (A @ X).T}):
        scipy.io.savemat(file, stored)
        y, x = ArrayData(f"{file}:X", A, y=file).test_set
        assert np.allclose(x.numpy() @ A.T, y.numpy())
        assert np.isclose(X.T, x[0].numpy()).all(1).any()


@pytest.mark.parametrize(
    ("dtype", "low", "high", "colour", "remark"),
    [
        ("u2", 0, 4095, True, "use 12 bits"),
        ("f4", 0, 255, False, "own range"),
        ("f8", -0.1, 1.2, False, "own range"),
        ("f4", 0, 1000, True, "own range"),
        ("i2", -1000, 3095, False, "own range"),
    ],
)
def test_tiffs_of_any_type_fill_the_range(tmp_path, dtype, low, high, colour, remark):
    ramp = np.linspace(0, 1, 64).reshape(8, 8)
    for name, grey in enumerate((ramp, ramp.T)):
        values = low + (high - low) * (np.dstack([grey] * 3) if colour else grey)
        values = values if "f" in dtype else values.round()
        tifffile.imwrite(tmp_path / f"{name}.tif", values.astype(dtype), photometric="rgb" if colour else None)
    with pytest.warns(UserWarning, match=remark):
        assert np.allclose(torch.stack(read_folder(tmp_path, 4)), [ramp, ramp.T], atol=1e-5)


def test_a_dark_picture_is_named_and_a_runs_plots_are_left_out(tmp_path):
    (tmp_path / "run").mkdir()
    for name, level in {"dark.png": 15, "light.png": 200, "run/plot.png": 255}.items():
        Image.new("L", (8, 8), level).save(tmp_path / name)
    for name in ("report.json", "net.safetensors"):
        (tmp_path / "run" / name).touch()
    with pytest.warns(UserWarning, match=r"nearly black: dark\.png\."):
        assert len(read_folder(tmp_path, 4)) == 2
