"""The scikit-learn regressor."""

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import hrk_torch as hrk
from hrk_torch.sklearn import EmulatorRegressor
from tests.helpers import close, few_candidates


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@parametrize_with_checks([EmulatorRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    with few_candidates():
        check(estimator)


def test_a_frame_with_text_gets_the_emulators_means_and_deviations():
    X = pd.DataFrame({"T": np.linspace(900, 1500, 12), "fuel": ["H2", "CH4"] * 6})
    y, test = np.sin(X["T"] / 200) + (X["fuel"] == "H2"), X.assign(T=X["T"] + 20)
    mean, sd = hrk.sklearn.EmulatorRegressor().fit(X, y).predict(test, return_std=True)
    assert mean.shape == sd.shape == (12,)
    close(mean, (y + np.sin(test["T"] / 200) - np.sin(X["T"] / 200)).tolist(), 0.01)
    close(sd, hrk.Emulator(X, y).fit().predict(test).sd)
