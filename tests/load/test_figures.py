import pytest

from load.figures import Figure, update_page

PAGE = """\
Measured with the previous run.

| name | target | result |
| --- | --- | --- |
| `vehicle CPU` | 0.5x | 0.4x |
| `serial` | 0.5x | 0.4x |
| `idle` | 2% | 1% |
"""


def test_update_replaces_every_result_and_the_method_line():
    figures = [Figure("vehicle CPU", "0.3x"), Figure("serial", "0.6x", meets_target=False)]
    assert update_page(PAGE, figures, "Measured with this run.").splitlines() == [
        "Measured with this run.",
        "",
        "| name | target | result |",
        "| --- | --- | --- |",
        "| `vehicle CPU` | 0.5x | 0.3x |",
        "| `serial` | 0.5x | 0.6x **Missed.** |",
        "| `idle` | 2% | Not measured. |",
    ]


def test_figure_without_row_raises():
    with pytest.raises(ValueError, match="no row for warp"):
        update_page(PAGE, [Figure("warp", "9")], "")
