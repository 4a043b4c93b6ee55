"""To these the test problem's signal is an image of one row."""

import torchsparse_bayes as tsb
from tests.contract.cases import Case

IMAGES = {"matrix_free": True, "images": True}

CASES = [
    Case("PatchSBL", lambda u, **o: tsb.PatchSBL((1, -1), real=False, **o), **IMAGES, kernel=True,
         accuracy=0.35, depth=16),
    Case("TotalVariation", lambda u, **o: tsb.TotalVariation(0.01 * u, (1, -1), real=False, **o), **IMAGES,
         accuracy=0.095),
]  # fmt: skip
