import json
import os
from pathlib import Path
from random import Random

import pytest
import safetensors
import safetensors.torch
import torch

import torchsparse_bayes as tsb
from tests.problems import Matrix, distance
from torchsparse_bayes.core import saving

KEPT = Path(__file__).parent / "formats"


@pytest.fixture
def path(tmp_path):
    tsb.save(tsb.Lasso(torch.ones(3)).unroll(2), tmp_path / "net.safetensors")
    return tmp_path / "net.safetensors"


def rewrite(path, **changes):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    path.write_bytes(safetensors.torch.save(safetensors.torch.load(path.read_bytes()), metadata | changes))


def test_format_1_still_opens():
    layer, known = tsb.load(KEPT / "v1.safetensors"), json.loads((KEPT / "v1.json").read_text())
    assert distance(layer(torch.tensor(known["y"])), torch.tensor(known["x"])) < 1e-4


@pytest.mark.parametrize("name", json.loads((KEPT / "v1_nets.json").read_text())["x"])
def test_each_familys_saved_net_still_computes_what_it_did(name):
    known, net = json.loads((KEPT / "v1_nets.json").read_text()), tsb.load(KEPT / "v1_nets" / f"{name}.safetensors")
    y, A, x = (torch.tensor(value, dtype=torch.float64) for value in (known["y"], known["A"], known["x"][name]))
    assert distance(net(y, A), x) < 1e-5


def test_parameters_dtypes_and_modes_survive(tmp_path):
    A = torch.nn.Parameter(torch.randn(3, 4, dtype=torch.complex128))
    layer = tsb.Lasso(torch.nn.Parameter(torch.rand(4)), max_iter=7).bind(A).eval()
    tsb.save(layer, tmp_path / "layer")
    twin = tsb.load(tmp_path / "layer")
    assert (twin.training, twin.solver.max_iter) == (False, 7)
    assert len(list(twin.parameters())) == 2
    assert all(
        torch.equal(a, b) and a.dtype == b.dtype for a, b in zip(twin.parameters(), layer.parameters(), strict=True)
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-5]), "cut short"),
        (lambda p: p.write_bytes(b""), "cut short"),
        (lambda p: p.write_bytes(p.read_bytes()[:-1] + b"\x07"), "altered"),
        (lambda p: rewrite(p, description="{}"), "altered"),
        (lambda p: rewrite(p, format_version="99"), "newer"),
        (lambda p: torch.save({}, p), "not a safetensors file"),
        (lambda p: safetensors.torch.save_file({"a": torch.ones(1)}, p), "did not write"),
    ],
)
def test_a_bad_file_is_refused_by_name(path, damage, message):
    damage(path)
    with pytest.raises(ValueError, match=message):
        tsb.load(path)


def test_a_folder_is_not_a_file_name(tmp_path):
    with pytest.raises(IsADirectoryError, match="name a file"):
        tsb.save(tsb.Lasso(0.1), tmp_path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(TypeError, match=r"Matrix.*state_dict"):
        tsb.save(tsb.Lasso(1).bind(Matrix(torch.eye(2))), path)
    monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
    with pytest.raises(OSError, match="Bad file"):
        tsb.save(tsb.Lasso(1), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def forge(path, change):
    """Change the description, and give the file the checksum to match."""
    with safetensors.safe_open(path, "pt") as file:
        description = json.loads(file.metadata()["description"])
    text = change(description) or json.dumps(description)
    rewrite(path, description=text, sha256=saving._digest(text, safetensors.torch.load(path.read_bytes())))


def plan(description):
    return description["module"]["arguments"]["plan"]["plan"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: plan(d).update(n_layers=10**9), "n_layers must be between"),
        (lambda d: plan(d).update(n_layers=4), "must have the shape|does not match|learned numbers"),
        (lambda d: plan(d).update(learn=["matrices"], matrix_shape=[10**5, 10**4]), "learned numbers"),
        (lambda d: d["module"]["arguments"]["solver"]["arguments"].update(colour=1), "not colour"),
        (lambda d: '{"module": ' + "[" * 5000 + "]" * 5000 + "}", "nests"),
        (lambda d: d.pop("state") and None, "lacks 'state'"),
    ],
)
def test_a_forged_file_is_refused_by_name(path, change, message):
    forge(path, change)
    with pytest.raises(ValueError, match=message):
        tsb.load(path)


@pytest.mark.parametrize("name", ["CCM", "MAPMM", "GIST-relaxed", "EMSBL-2L"])
def test_any_change_to_a_description_gives_a_module_or_names_the_file(name, tmp_path):
    def places(node):
        for key, value in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
            yield from [(node, key), *places(value)]

    def mutate(description):
        node, key = random.choice(list(places(description)))
        node[key] = random.choice(
            [None, -1, 0, 10**12, 0.5, "x", [], [[10**9]], {}, {"tensor": "0"}, True, float("nan")]
        )

    random, path, refusals = Random(0), tmp_path / "net", []
    for _ in range(150):
        path.write_bytes((KEPT / "v1_nets" / f"{name}.safetensors").read_bytes())
        forge(path, mutate)
        try:
            assert isinstance(tsb.load(path), torch.nn.Module)
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > 50
    assert all(str(path) in message for message in refusals)


def test_a_function_is_refused_with_the_remedy(tmp_path):
    layer = tsb.Lasso(0.1).unroll(2).bind(tsb.operators.Function(torch.diff, (2, 3)))
    with pytest.raises(TypeError, match="before binding it"):
        tsb.save(layer, tmp_path / "layer.safetensors")
    assert not list(tmp_path.iterdir())
