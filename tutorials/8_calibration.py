# %% [markdown]
# # Calibration
#
# The physics says `eta * x`, but reality has a further term. A Gaussian process absorbs that discrepancy.
# An ordinary one also pulls the estimate of eta far from the least-squares slope; a rational one pulls less.

# %%
import matplotlib.pyplot as plt
import torch

from hrk_torch.analysis import calibrate


def physics(X, parameters):
    return parameters[0] * X[:, 0]


torch.manual_seed(0)
x = torch.linspace(0, 0.8, 17, dtype=torch.float64)
y = 4 * x + x * torch.sin(5 * x) + 0.02 * torch.randn_like(x)

print(f"least squares: {x @ y / (x @ x):.2f}")
for discrepancy in ("ordinary", "rational"):
    result = calibrate(physics, x, y, initial=[1.0], discrepancy=discrepancy)
    print(f"{discrepancy}: {result.parameters[0]:.2f} +- {result.standard_errors[0]:.2f}")

# %% [markdown]
# `predict` adds the discrepancy to the physics, which removes the bias.

# %%
grid = torch.linspace(0, 0.9, 100, dtype=torch.float64)[:, None]
prediction = result.predict(grid)
plt.fill_between(grid[:, 0], *(end[:, 0] for end in prediction.interval()), alpha=0.3)
plt.plot(grid, prediction.mean, label="corrected")
plt.plot(grid, physics(grid, result.parameters), "--", label="physics alone")
plt.plot(x, y, "k.", label="field data")
plt.legend()
plt.savefig("calibration.png")
