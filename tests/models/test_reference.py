"""Against the numbers of the R packages rkriging and hetGP."""

import pytest

import hrk_torch as hrk
from tests.helpers import RAW, close, hetgp_model, reference, row_name, tensor

RKRIGING = {
    "OK": hrk.OrdinaryKriging,
    "UK": hrk.OrdinaryKriging,
    "LK": hrk.LimitKriging,
    "RK": hrk.RationalKriging,
    "GRK": hrk.GeneralizedRationalKriging,
}


@pytest.mark.parametrize("row", reference("rkriging")["fits"], ids=row_name)
def test_rkriging(row):
    ref, trend = reference("rkriging"), "linear" if row["model"] == "UK" else "constant"
    options = {"kernel": row["kernel"], "lengthscale": ref["lengthscale"], "nugget": ref["nugget"], "trend": trend}
    model = RKRIGING[row["model"]](ref["X"], ref["y"], **options, **RAW).fit()
    prediction, weights = model.predict(ref["X_test"]), model.covar_module.scale.weights
    close(prediction.mean, row["mean"], 1e-4)
    close(prediction.variance.sqrt(), row["sd"], 1e-4)
    close(model.mean_module.coefficients, row.get("mu", row.get("beta")), 1e-4)
    close(model.covar_module.outputscale / weights.square().sum(), row["nu2"], 1e-4)  # R's weights have unit norm
    if "c" in row:
        close(weights / weights.norm(), [row.get("c0", 0.0), *row["c"]], 1e-4)


@pytest.mark.parametrize("row", reference("hetgp")["fits"], ids=row_name)
def test_hetgp(row):
    model, X = hetgp_model(row), tensor(reference("hetgp")["X_test"])
    prediction, left_out = model.predict(X), model.leave_one_out()
    ours = {
        "mean": prediction.mean,
        "variance": prediction.variance,
        "noise_variance": prediction.noise_variance,
        "covariance": model.posterior(X).covariance_matrix,
        "log_likelihood": model.log_likelihood(),
        "loo_mean": left_out.mean,
        "loo_variance": left_out.variance,
        "nu2": model.covar_module.outputscale,
        "lambda": left_out.noise_variance / model.covar_module.outputscale,
    }
    assert len(ours.keys() & row.keys()) >= 5
    for name in ours.keys() & row.keys():
        close(ours[name], row[name], 1e-4)
