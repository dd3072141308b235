"""Warnings, pages and plots speak of the user's own rows and names."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions import InputDataWarning

import hrk_torch as hrk
from hrk_torch import analysis
from hrk_torch.analysis import fonts

LOAD = np.linspace(100, 900, 12)


def with_a_placeholder(index):
    table = pd.DataFrame({"load": LOAD, "sag": np.sqrt(LOAD)}, index=index)
    table.iloc[4, 1] = -9999
    return table


@pytest.mark.parametrize("model", [hrk.Emulator, hrk.OrdinaryKriging])
@pytest.mark.parametrize(
    ("index", "label"), [(range(101, 113), "105"), ([f"case {c}" for c in "ABCDEFGHIJKL"], "case E")]
)
def test_a_run_is_named_by_the_tables_own_label(model, index, label):
    table = with_a_placeholder(index)
    with pytest.warns(InputDataWarning, match=rf"In your table, .*row\S* {label}\b"):
        model(table[["load"]], table["sag"]).fit()


def test_without_labels_the_first_row_is_said_to_be_0():
    table = with_a_placeholder(range(101, 113)).to_numpy()
    with pytest.warns(InputDataWarning, match=r"the first is row 0\), .*row\S* 4\b"):
        hrk.Emulator(table[:, :1], table[:, 1]).fit()


def test_a_campaign_names_a_suspect_by_its_run_number(tmp_path):
    campaign = hrk.Campaign({"load": (100, 900)}, n_initial=30, seed=0)
    runs = campaign.ask(24)
    campaign.tell(runs[0], float("nan"))
    for i in reversed(range(1, 24)):
        campaign.tell(runs[i], np.sqrt(runs[i]["load"]) + 40 * (i == 7))
    with pytest.warns(InputDataWarning, match="In the campaign's table, row 7 is"):
        analysis.report(campaign, tmp_path / "report.html")
    assert campaign.to_frame().set_index("run").loc[7, "load"] == runs[7]["load"]


def test_the_mixture_is_behind_a_fold(tmp_path):
    analysis.report(hrk.Emulator({"load": LOAD}, {"sag": np.sqrt(LOAD)}).fit(), tmp_path / "report.html")
    before, _, rest = (tmp_path / "report.html").read_text().partition("<details>")
    assert "Structure:" in rest.partition("</details>")[0]
    assert "mixture" not in before
    assert "What to do next" in before


def drawn(name):
    figure = analysis.plot_fit(hrk.OrdinaryKriging({name: LOAD}, {"sag": np.sqrt(LOAD)}).fit())
    figure.savefig(io.BytesIO(), format="png")
    return figure.axes[1].xaxis.label


def test_a_character_that_the_font_lacks_comes_from_another():
    label = drawn("arc \u2312")  # matplotlib ships a font that has it, which is not its default
    assert len(label.get_fontfamily()) == 2


def test_characters_that_no_font_has_get_one_warning(monkeypatch):
    monkeypatch.setattr(fonts, "_family_with", lambda character: None)
    fonts._warn_once.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        drawn("\u8377\u91cd")
        drawn("\u6e29\u5ea6")
    assert [str(one.message)[:17] for one in caught] == ["No installed font"]
