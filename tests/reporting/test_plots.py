import numpy as np
import pytest
from matplotlib import pyplot
from scipy.integrate import trapezoid
from scipy.stats import gaussian_kde

import balancing as bl
from tests.helpers import TOY, clean_fit, followed, panel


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
    long = panel(cohorts=[3]).rename(columns={"y": odd, "t": "$t^$"})
    plots = {
        "event_study": (bl.balance_panel(long, "d", unit="id", time="$t^$").effects(odd, "event"),),
        "paths": (bl.synthetic_did(long, "d", odd, unit="id", time="$t^$"),),
        "love": ({odd: fit},),
        "weights": (fit,),
        "distribution": (fit, odd),
        "density": (fit, odd),
        "path": (fit.path(tolerance=[0, 0.1]),),
        "curve": (bl.balance(data, odd, ["b"], estimand="ADRF").curve(data.y.rename(odd)),),
        "duals": (fit,),
        "convergence": (clean_fit("DCB"),),
        "forest": (table,),
        "survival": (fit.survival(data.y.abs().rename(odd), data.flag),),
        "sensitivity": (fit.sensitivity(data.y.rename(odd), [1, 50], draws=2),),
    }
    assert set(plots) == set(bl.plots.__all__)
    for name, arguments in [*plots.items(), ("distribution", (fit, "group"))]:
        figure, ax = pyplot.subplots()
        assert getattr(bl.plots, name)(*arguments, ax=ax) is ax
        assert ax.has_data()
        figure.canvas.draw()


def test_the_distribution_of_a_covariate_given_as_a_series(data):
    fit = bl.reweight(data[:200], data[200:], TOY)
    by_label, by_series = (bl.plots.distribution(fit, given).lines for given in ("a", data.a[:200]))
    assert [line.get_label() for line in by_series] == ["sample, before", "sample, after", "target"]
    for first, second in zip(by_label, by_series, strict=True):
        np.testing.assert_array_equal(first.get_xydata(), second.get_xydata())


@pytest.mark.parametrize("convert", [lambda series: series, np.asarray, list])
def test_the_distribution_of_other_values(data, convert):
    fit, squares = clean_fit("Entropy"), data.a**2  # which has a covariate's name
    line = bl.plots.distribution(fit, convert(squares)).lines[-1]
    controls = data.treat == 0
    expected = [np.average(squares[controls] <= x, weights=fit.weights[controls]) for x in line.get_xdata()[1:]]
    assert line.get_label() == "control, after"
    np.testing.assert_allclose(line.get_ydata()[1:], expected)


def test_the_shares_of_other_labels(data):
    fit, band = bl.reweight(data, {"a": 0.3}), (data.y > 6).map({True: "$x^$", False: "low"})
    ax = bl.plots.distribution(fit, band)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["y[$x^$]", "y[low]"]
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], fit.weights.groupby(band).sum() / len(data))
    ax.figure.canvas.draw()


def test_values_that_have_no_distribution_to_plot(data):
    for values, message in [(data.y.mask(data.index == 3), "in 1 row\\."), (data.y[::-1], "index"), (data, "shape")]:
        with pytest.raises(bl.DataError, match=message):
            bl.plots.distribution(clean_fit("IPW"), values)


def test_refusals(data):
    fit = bl.balance(data, "treat", TOY, bl.IPW())
    for plot, arguments in [("duals", [fit]), ("convergence", [fit]), ("distribution", [fit, "y"]), ("forest", [data])]:
        with pytest.raises(bl.DataError):
            getattr(bl.plots, plot)(*arguments)


def test_densities_against_scipy(data):
    fit = clean_fit("Entropy")
    lines = {line.get_label(): line for line in bl.plots.density(fit, "b", bandwidth=4).lines}
    assert list(lines) == ["treated", "control, before", "control, after"]
    for label, arm, weights in [("treated", 1, 1), ("control, before", 0, 1), ("control, after", 0, fit.weights)]:
        rows = data.assign(w=weights)[data.treat == arm]
        expected = gaussian_kde(rows.b, 4 / np.sqrt(np.cov(rows.b, aweights=rows.w)), weights=rows.w)
        np.testing.assert_allclose(lines[label].get_ydata(), expected(lines[label].get_xdata()), atol=1e-4)


@pytest.mark.parametrize("change", [lambda a: np.exp(2 * a), lambda a: 1e9 + a, lambda a: a * (a > 1)])
def test_a_density_has_an_area_of_1_whatever_the_values(data, change):
    for line in bl.plots.density(clean_fit("Entropy"), change(data.a)).lines:
        assert trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.02)


def test_what_has_no_density(data):
    for covariate, options, message in [
        ("group", {}, "levels"),
        (0 * data.a, {}, "too few"),
        ("a", {"bandwidth": 0}, "bandwidth"),
    ]:
        with pytest.raises(bl.DataError, match=message):
            bl.plots.density(clean_fit("IPW"), covariate, **options)


def test_the_survival_plot_has_the_curves_and_the_numbers_at_risk():
    data, ax = followed(), pyplot.subplots()[1]
    survival = bl.balance(data, "treat", TOY).survival("time", "event")
    ax.set_xticks([0, 0.25, 1, 3])
    bl.plots.survival(survival, ax=ax)
    np.testing.assert_allclose(
        np.vstack([line.get_xydata()[1:] for line in ax.lines]), survival.curves[["time", "survival"]]
    )
    expected = ["At risk"]
    for arm, rows in data.groupby("treat"):
        expected += [f"treat = {arm}", *(str((rows.time >= tick).sum()) for tick in (0, 0.25, 1, 3))]
    assert [text.get_text() for text in ax.texts] == expected
    with pytest.raises(bl.DataError, match="takes the table of Fit.survival"):
        bl.plots.survival(clean_fit("IPW"))


def test_the_sensitivity_plot_has_the_bounds_and_the_tipping_point():
    table = clean_fit("IPW").sensitivity("y", [100, 1, 2]).drop(columns=["ci_low", "ci_high"])
    lower, upper, _, tipping = bl.plots.sensitivity(table).lines
    np.testing.assert_allclose(np.column_stack([lower.get_xydata(), upper.get_ydata()]), table.sort_values("gamma"))
    assert tipping.get_xdata()[0] == table.attrs["tipping_point"]


def test_a_forest_of_effects_names_its_rows():
    fit = bl.balance(followed(arms=3), "treat", TOY, estimand="ATE")
    tables = fit.effects("y", "flag"), fit.effects("y", "flag", contrast=(1, 0)), fit.regress("y ~ a")
    firsts = [bl.plots.forest(table).get_yticklabels()[-1].get_text() for table in tables]
    assert firsts == ["flag = 0, arm 1 against 0", "flag = 0", "Intercept"]


def test_only_a_wide_range_of_ratios_has_a_log_axis():
    fit = bl.balance(followed(), "treat", TOY)
    tables = (fit.sensitivity("ill", [1, gamma], scale="odds_ratio") for gamma in (1.2, 6))
    assert [bl.plots.sensitivity(table).get_yscale() for table in tables] == ["linear", "log"]


def test_a_love_plot_takes_the_labels_of_a_report(data):
    ax = bl.plots.love(bl.balance(data, "treat", ["a", "group"]), labels={"a": "Age", "group": "Region"})
    assert {label.get_text() for label in ax.get_yticklabels()} == {
        "Age",
        *(f"Region: {each}" for each in data["group"]),
    }
