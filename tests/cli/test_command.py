"""python -m glmmort."""

import pytest
from support import danes, fit, grid

import glmmort as gm
from glmmort._cli import main


def test_the_demonstration(capsys):
    assert main([]) == 0
    printed = capsys.readouterr().out
    assert f"{fit(gm.LeeCarter, danes('female', (50, 98))).aic:.1f}" in printed
    for part in ("Renshaw-Haberman", "Plat", "Li-Lee", "age-drift", "simulated", "Select factors"):
        assert part in printed


def test_another_criterion(capsys):
    formulas = ["deaths ~ C(age) + year", "deaths ~ C(age) + C(year)"]
    arguments = [x for text in formulas for x in ("--formula", text)]
    assert main([*arguments, "--subset", "age >= 90", "--criterion", "qaic"]) == 0
    data, (printed, warned) = gm.datasets.load_denmark().query("age >= 90"), capsys.readouterr()
    small, large = (gm.glm(text, data).fit() for text in formulas)
    qaic = 2 * small.k - 2 * small.llf * large.df_resid / large.pearson_chi2
    assert f"{qaic:.1f}" in printed and "overdispersed" not in warned


def test_formulas_on_a_saved_spreadsheet(tmp_path, capsys):
    path = tmp_path / "deaths.csv"
    grid().rename(columns={"deaths": "Dx", "exposure": "Lives"}).to_csv(
        path, sep=";", decimal=",", index=False, encoding="utf-16"
    )
    formulas = ["--formula", "deaths ~ age", "--formula", "deaths ~ C(age) + bilinear(age, year)"]
    assert main([str(path), *formulas, "--subset", "age > 60", "--column", "Lives=exposure"]) == 0
    printed = capsys.readouterr().out
    assert "24 rows" in printed and f"{fit(gm.LeeCarter, grid()[6:]).aic:.1f}" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv"),
        (["--subset", "height > 2"], "height"),
        (["--subset", "age > 200"], "needs rows"),
        (["--formula", "deaths ~ smoker"], "no column 'smoker'"),
    ],
)
def test_a_message_and_no_traceback(arguments, message, capsys):
    assert main(arguments) == 1
    assert message in capsys.readouterr().err
