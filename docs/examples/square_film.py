"""The picture of the README's example."""

import re
from pathlib import Path

from matplotlib.figure import Figure

readme = (Path(__file__).resolve().parents[2] / "README.md").read_text(encoding="utf-8")
names = {}
exec(re.findall(r"```python\n(.*?)```", readme, re.S)[0], names)

figure = Figure(figsize=(5, 2.3))
axes = figure.add_subplot(projection="3d", elev=22, azim=-55)
surface = (each.reshape(100, 100) for each in (names["s"], names["t"], names["result"].x))
axes.plot_surface(*surface, rstride=3, cstride=3, cmap="viridis", lw=0.15, ec="k", clip_on=False)
axes.set_box_aspect((2, 2, 0.5), zoom=1.9)
axes.set_axis_off()
axes.set_position((0, 0.08, 1, 1))
figure.savefig("square_film.png")
