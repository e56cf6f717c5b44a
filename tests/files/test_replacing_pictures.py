"""`plot` replaces its own pictures and no others."""

import shutil

import pytest
from cases import COMM
from matplotlib.figure import Figure
from mesh_files import on_first
from result_files import squeezed


@pytest.mark.slow(suffix=".svg")
@pytest.mark.slow(suffix=".eps")
@pytest.mark.slow(suffix=".tif")
@pytest.mark.slow(suffix=".webp")
@pytest.mark.parametrize("suffix", [".png", ".pdf", ".jpg", ".svg", ".eps", ".tif", ".webp"])
def test_plot_replaces_only_its_own_picture(tmp_path, suffix):
    problem, folder = squeezed()[0], COMM.bcast(tmp_path)
    path, mine = folder / f"a{suffix}", folder / f"mine{suffix}"

    def refused():
        before = mine.read_bytes()
        with pytest.raises(ValueError, match="no earlier call with this path made it"):
            problem.plot(mine)
        assert mine.read_bytes() == before
        COMM.Barrier()

    figure = Figure(figsize=(12, 4.8))
    figure.add_subplot().plot([1, 2])
    on_first(lambda: figure.savefig(mine, dpi=150))
    refused()
    # Earlier versions left pictures of this size, with a colour bar and no mark.
    figure.colorbar(figure.axes[0].imshow([[0, 1]]))
    on_first(lambda: figure.savefig(path, dpi=150))
    for _ in range(2):
        problem.plot(path)
    on_first(shutil.copy, path, mine)
    refused()
    assert len(list(folder.iterdir())) == 2
