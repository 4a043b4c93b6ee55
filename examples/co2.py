"""The seasons in weekly CO2 at Mauna Loa: a series with dates, missing weeks and a trend."""

from pathlib import Path

from statsmodels.datasets import co2

import torchsparse_bayes as tsb


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    series = co2.load_pandas().data.co2
    series = series.iloc[:400] if small else series
    spectrum = tsb.spectral.estimate(series.index, series, detrend=2, unit="years")
    print(f"{series.count()} weeks measured, {series.isna().sum()} missing\n{spectrum}")

    folder.mkdir(parents=True, exist_ok=True)
    figure = spectrum.plot()
    figure.suptitle("CO2 at Mauna Loa (ppm), less a quadratic trend")
    figure.axes[0].set_xlim(-0.05, 3.5)  # the search went up to 26 cycles a year, and found nothing there
    early = series.iloc[:400]
    inset = figure.axes[0].inset_axes((0.5, 0.45, 0.47, 0.33))
    inset.set_title("The fit runs through the gaps", fontsize=10)
    inset.plot(early.index, early, ".", color="0.6", markersize=3)
    inset.plot(early.index, spectrum.predict(early.index), linewidth=1)
    inset.tick_params(labelsize=7)
    figure.savefig(folder / "co2.png")


if __name__ == "__main__":
    main()
