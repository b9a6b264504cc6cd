import numpy as np
import pytest
from matplotlib import pyplot

import balancing as bl
from tests.support import TOY, clean_fit


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_love_plot_shows_the_tables_numbers():
    fit = clean_fit("IPW")
    ax = bl.plots.love([fit, clean_fit("Entropy")])
    table = fit.balance_table().loc[[label.get_text() for label in ax.get_yticklabels()]]
    for points, column in zip(ax.collections, ["smd_before", "smd_after"], strict=False):
        np.testing.assert_allclose(points.get_offsets()[:, 0], table[column].abs())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["before", "IPW", "Entropy"]


def test_every_plot_draws_odd_labels_on_the_given_axes(data):
    odd = "$x^$ é"
    data = data.rename(columns={"a": odd}).assign(treat=np.where(data.treat, "$_$", "_b"))
    fit = bl.balance(data, "treat", [odd, "group"], estimand="ATE", treated="$_$")
    table = bl.compare(data, "treat", [odd], {odd: bl.IPW(), "fails": bl.D2VD()}, outcome="y", treated="$_$")
    plots = {
        "love": ({odd: fit},),
        "weights": (fit,),
        "distribution": (fit, odd),
        "path": (fit.path(tolerance=[0, 0.1]),),
        "duals": (fit,),
        "convergence": (clean_fit("DCB"),),
        "forest": (table,),
    }
    assert set(plots) == set(bl.plots.__all__)
    for name, arguments in [*plots.items(), ("distribution", (fit, "group"))]:
        figure, ax = pyplot.subplots()
        assert getattr(bl.plots, name)(*arguments, ax=ax) is ax
        assert ax.has_data()
        figure.canvas.draw()


def test_refusals(data):
    fit = bl.balance(data, "treat", TOY, bl.IPW())
    for plot, arguments in [("duals", [fit]), ("convergence", [fit]), ("distribution", [fit, "y"]), ("forest", [data])]:
        with pytest.raises(bl.DataError):
            getattr(bl.plots, plot)(*arguments)
