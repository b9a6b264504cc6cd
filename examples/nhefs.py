"""A whole study, from the frame to a paper's table and figures: does quitting smoking change weight, or survival?

Give a folder's name to save the table, in three formats, and the figures there.
"""

import sys
from pathlib import Path

import balancing as bl

data = bl.datasets.nhefs()
data["sex"] = data["sex"].cat.rename_categories({"0": "men", "1": "women"})
# Deaths were recorded from January 1983 to December 1992.
data["Months"] = (12 * (data["yrdth"] - 83) + data["modth"]).where(data["death"] == 1, 120)
labels = {
    "sex": "Sex",
    "race": "Race",
    "age": "Age (years)",
    "education": "Education",
    "smokeintensity": "Cigarettes a day",
    "smokeyrs": "Years of smoking",
    "exercise": "Exercise",
    "active": "Daily activity",
    "wt71": "Weight in 1971 (kg)",
}
covariates = list(labels)

fit = bl.balance(data, "qsmk", covariates, estimand="ATE")
report = fit.report(covariates, labels=labels | {"qsmk = 1": "Quit", "qsmk = 0": "Smoked on"})
print(report, "\n")

by_sex, sensitivity = fit.effects("wt82_71", by="sex"), fit.sensitivity("wt82_71", gamma=[1, 1.1, 1.2, 1.3, 1.5, 2])
print(fit.effect("wt82_71"), by_sex.round(3), fit.regress("wt82_71 ~ qsmk * sex").round(3), sep="\n\n")
print(f"\nHidden confounding could explain the gain from Γ = {sensitivity.attrs['ci_tipping_point']:.2f}.\n")

survival = fit.survival("Months", "death")
print(survival.difference(120), survival.restricted_mean(120), survival.hazard_ratio(), sep="\n\n")

if len(sys.argv) > 1:
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for ending, text in ("tex", report.to_latex()), ("md", report.to_markdown()), ("html", report.to_html()):
        (folder / f"table.{ending}").write_text(text, encoding="utf-8")
    figures = {
        "balance": bl.plots.love(fit),
        "subgroups": bl.plots.forest(by_sex),
        "sensitivity": bl.plots.sensitivity(sensitivity),
        "survival": bl.plots.survival(survival),
    }
    for name, ax in figures.items():
        ax.figure.savefig(folder / f"{name}.png", dpi=110)
