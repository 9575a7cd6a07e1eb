"""Latency of every slider panel, beside a plain `interact` that builds a new figure."""

import inspect
import json
from pathlib import Path

from nbformat.v4 import new_code_cell

from tfpde_lab.runner import execute, sources


def measure(moves: int) -> None:
    """Print each panel's median latencies. This function's source runs in the notebook's kernel."""
    import gc
    import json
    import statistics
    import time
    import warnings

    import ipywidgets
    import matplotlib.pyplot as plt

    from tfpde_lab.views.sliders import Panel

    def median_ms(slider: ipywidgets.SelectionSlider) -> float:
        start, seconds = slider.index, []
        for _ in range(moves):
            began = time.perf_counter()
            slider.index = (slider.index + 1) % len(slider.options)
            seconds.append(time.perf_counter() - began)
        slider.index = start
        return 1e3 * statistics.median(seconds)

    def plain_interact(panel: Panel) -> dict[str, ipywidgets.SelectionSlider]:
        def draw(**values: object) -> None:
            figure = plt.figure(figsize=panel.figure.get_size_inches())
            figure.suptitle(panel.figure.get_suptitle())
            with warnings.catch_warnings(action="ignore"):
                panel.draw(*figure.subplots(1, len(panel.axes), squeeze=False)[0], **values)
            plt.show()

        sliders = {
            name: ipywidgets.SelectionSlider(options=slider.options, value=slider.value)
            for name, slider in panel.sliders.items()
        }
        ipywidgets.interactive(draw, **sliders)
        return sliders

    panels = [each for each in gc.get_objects() if type(each) is Panel]
    rows = []
    for panel in sorted(panels, key=lambda panel: panel.draw.__name__):
        ours = {name: median_ms(slider) for name, slider in panel.sliders.items()}
        name = max(ours, key=ours.get)
        rows.append([panel.draw.__name__, name, ours[name], median_ms(plain_interact(panel)[name])])
    print(json.dumps(rows))


def main(moves: int = 15) -> None:
    """Print a Markdown table: per panel, the median over `moves` moves of its slowest slider."""
    print("| Notebook | Panel | Slowest slider | `explore` (ms) | Plain `interact` (ms) |")
    print("|---|---|---|--:|--:|")
    for path in sources.select(Path(__file__).parents[1] / "notebooks"):
        notebook = sources.read(path)
        notebook.cells.append(new_code_cell(f"{inspect.getsource(measure)}\nmeasure({moves})"))
        (done,) = execute.run([execute.Job(path.stem, notebook, path.parent)])
        for panel, slider, ours, plain in json.loads(done.cells[-1].outputs[-1].text):
            cells = [path.stem[:2], f"`{panel}`", f"`{slider}`"]
            print(f"| {' | '.join(cells)} | {ours:.0f} | {plain:.0f} |", flush=True)


if __name__ == "__main__":
    main()
