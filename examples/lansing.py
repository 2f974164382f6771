"""Fit black oak in Lansing Woods, print the summary, and write a prediction map."""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxpoisson as jp

path = sys.argv[1] if len(sys.argv) > 1 else "blackoak.png"
trees = jp.datasets.lansing()
print("Fitting black oak. Most of the wait is compilation, which later fits reuse.\n", flush=True)
fit = jp.fit("blackoak ~ 1", trees, max_distance=120)
print(fit.summary())

x, y = np.meshgrid(*[np.linspace(0, 924, 81)] * 2)
predicted = fit.predict(pd.DataFrame({"x": x.ravel(), "y": y.ravel()}))

figure = Figure(figsize=(11, 4.8), layout="constrained")
panels = (
    ("Predicted count, with the observed ones", predicted["mean"], "viridis"),
    ("Root mean squared error", np.sqrt(predicted["mse"]), "cividis"),
)
for axes, (title, values, colours) in zip(figure.subplots(1, 2), panels, strict=True):
    image = axes.pcolormesh(x, y, values.to_numpy().reshape(x.shape), cmap=colours)
    figure.colorbar(image, label="black oaks per quadrat")
    axes.set(title=title, xlabel="x (ft)", ylabel="y (ft)", aspect="equal")
for quadrat in trees[trees.blackoak > 0].itertuples():
    colour = "black" if quadrat.blackoak > 4 else "white"
    style = {"color": colour, "ha": "center", "va": "center", "fontsize": 8}
    figure.axes[0].text(quadrat.x, quadrat.y, quadrat.blackoak, **style)
figure.savefig(path, dpi=130)
print(f"\nWrote {path}")
