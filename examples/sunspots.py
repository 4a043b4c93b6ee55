"""The cycles in 309 years of sunspot numbers, beside their periodogram."""

from pathlib import Path

from statsmodels.datasets import sunspots

import torchsparse_bayes as tsb


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    data = sunspots.load_pandas().data
    spectrum = tsb.spectral.estimate(data.YEAR, data.SUNACTIVITY, unit="years", fmax=0.15 if small else None)
    print(spectrum)

    folder.mkdir(parents=True, exist_ok=True)
    figure = spectrum.plot()
    figure.suptitle("Yearly sunspot numbers, 1700 to 2008")
    figure.savefig(folder / "sunspots.png")


if __name__ == "__main__":
    main()
