"""Compile the kernels for cards that are not here, with the arguments of real calls at 250 x 500.

It prints one line of JSON for each kernel and target. It needs a process of its own, without the interpreter:
`python -m tests.backends.triton.compile_ahead [--thorough]`.
"""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

os.environ.pop("TRITON_INTERPRET", None)

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchsparse_bayes as tsb
from tests.problems import sparse
from torchsparse_bayes.backends.triton import launch, shrinkage
from torchsparse_bayes.priors import BernoulliGaussian, BernoulliUniform, GaussianMixture, Laplace

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
DTYPES = (torch.float32, torch.complex64, torch.float64, torch.complex128)
MIXTURE = GaussianMixture([0.5, 0.3, 0.2], [0.0, 1.0, -2.0], [0.0, 1.0, 0.5])
# Each variant, the types that it takes, and the one that is compiled even without --thorough.
SOLVERS = {
    "CCM, given prior": (tsb.CCM(BernoulliGaussian(0.1), noise_std=0.01), DTYPES, torch.float32),
    "CCM, learned prior": (tsb.CCM(), DTYPES, torch.complex64),
    "CCM, mixture": (tsb.CCM(MIXTURE, noise_std=0.01), DTYPES, None),
    "CCM, uniform slab": (tsb.CCM(BernoulliUniform(0.1, 1.0, 2.0), noise_std=0.01), DTYPES[::2], None),
    "CCM, Laplace": (tsb.CCM(Laplace(), noise_std=0.01), DTYPES[::2], None),
    "Lasso": (tsb.Lasso(0.05), DTYPES, torch.float32),
    "Lasso, positive": (tsb.Lasso(0.05, positive=True), DTYPES[::2], None),
    "OMP": (tsb.OMP(radius=0.1), DTYPES, torch.float64),
    "FastSBL": (tsb.FastSBL(), DTYPES, torch.float32),
    "FastSBL, given noise": (tsb.FastSBL(noise_std=0.01), DTYPES, None),
    "Gibbs": (tsb.AntiSparseGibbs(n_samples=2), DTYPES[::2], torch.float32),
}


class Launched(Exception):
    """Ends a call at its first launch, as no kernel can run."""


def resources(compiled):
    """Registers per thread, and bytes of them that spill to memory."""
    if "amdgcn" in compiled.asm:
        # Scalar registers that overflow are kept in vector ones. They would need a scratch store to reach memory.
        text, names = compiled.asm["amdgcn"], ("vgpr_count", "vgpr_spill_count")
        registers, spilled = (int(re.search(rf"\.{name}:\s+(\d+)", text)[1]) for name in names)
        return registers, 4 * max(spilled, text.count("scratch_store"))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernel.cubin").write_bytes(compiled.asm["cubin"])
        text = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", path], text=True)
    registers, stack, local = (int(re.search(rf"{name}:(\d+)", text)[1]) for name in ("REG", "STACK", "LOCAL"))
    return registers, stack + local


def compile_first_launch(name, dtype, call, *arguments):
    def start(kernel, programs, reference, *arguments, **options):
        for target, description in TARGETS.items():
            triton.runtime.driver.set_active(
                SimpleNamespace(
                    get_current_device=lambda target=target: target,
                    get_current_stream=lambda _: 0,
                    get_current_target=lambda description=description: description,
                )
            )
            if description.backend == "hip":
                options.pop("maxnreg", None)  # as on ROCm's build of torch
            registers, spilled = resources(kernel.run(*arguments, grid=(programs,), warmup=True, **options))
            row = {"kernel": name, "dtype": str(dtype), "target": target, "registers": registers, "spilled": spilled}
            print(json.dumps(row), flush=True)
        raise Launched

    launch.start = shrinkage.start = start
    with contextlib.suppress(Launched):
        call(*arguments)


def main(thorough):
    for path in Path(launch.__file__).parent.glob("*_kernel.py"):
        launch.kernels(path.stem.removesuffix("_kernel"))
    os.environ["TRITON_INTERPRET"], launch.INTERPRETED_LANES = "1", 1  # to hand CPU tensors over, as to a card
    for name, (solver, dtypes, usual) in SOLVERS.items():
        solver.backend = "triton"
        for dtype in dtypes if thorough else filter(None, [usual]):
            compile_first_launch(name, dtype, solver, *sparse((16,), 250, 500, dtype=dtype)[:2])
        for m, n in [(1, 1)] * thorough:  # Triton makes a constant of a size of one
            compile_first_launch(
                f"{name}, {m} x {n}", torch.float32, solver, *sparse((1,), m, n, dtype=torch.float32)[:2]
            )
    operators = torch.ops.torchsparse_bayes
    for name, count, usual in (("soft threshold", 1, torch.complex64), ("slab", 3, torch.float32)):
        for dtype in DTYPES if thorough else [usual]:
            t = torch.ones(16, 500, dtype=dtype)
            constants = [t.abs()] * count
            compile_first_launch(f"{name}, forward", dtype, operators.shrink, t, constants, False)
            compile_first_launch(f"{name}, backward", dtype, operators.shrink_backward, t, t, constants, False)


if __name__ == "__main__":
    main("--thorough" in sys.argv)
