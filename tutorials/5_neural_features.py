# %% [markdown]
# # Neural features
#
# The inputs are images of a hot spot on a plate. The response rings when the spot is near one place, and is nearly
# flat elsewhere. A frozen network gives the features, and HRK finds where among them the labels are needed.

# %%
import os

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import MaternKernel
from torch import nn

from hrk_torch import ALM, HRK, OrdinaryKriging
from hrk_torch.analysis import rmse
from hrk_torch.modules import FeatureKernel

LABELS = 22 if os.environ.get("SMOKE_TEST") else 120

torch.manual_seed(0)
centres = torch.rand(2000, 2)
across, down = (-(torch.linspace(-0.2, 1.2, 12) - centres[..., None]).square() / 0.08).exp().unbind(-2)
images = (across[:, :, None] * down[:, None, :])[:, None]  # 2000 x 1 x 12 x 12
reach = (centres - 0.3).norm(dim=-1)
response = (-reach.square() / 0.03).exp() * (25 * reach).cos() + 0.2 * centres[:, 0]
cheap, pool, test = torch.arange(2000).tensor_split([600, 1400])

# %% [markdown]
# Any pretrained network will do. This one learns a cheap task: where the spot is. Once it is frozen, it is run once for
# each image, in its own precision. If you leave it unfrozen, `fit` trains it on the labels.

# %%
network = nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), nn.Tanh(), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(288, 8))
with_head = nn.Sequential(network, nn.Tanh(), nn.Linear(8, 2))
optimizer = torch.optim.Adam(with_head.parameters(), 0.01)
for _ in range(200):
    optimizer.zero_grad()
    nn.functional.mse_loss(with_head(images[cheap]), centres[cheap]).backward()
    optimizer.step()
network.requires_grad_(False)

# %% [markdown]
# Each model starts with 20 labels, and then asks for the image of which it is least sure. One such trial proves little:
# the manual's benchmarks have the means over ten.

# %%
figure, panels = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
for kind, panel in zip((OrdinaryKriging, HRK), panels, strict=True):
    labelled = pool[:20]
    while True:
        model = kind(images[labelled], response[labelled], kernel=FeatureKernel(network, MaternKernel())).fit()
        if len(labelled) == LABELS:
            break
        unlabelled = pool[~torch.isin(pool, labelled)]
        doubt = ALM(model)(images[unlabelled, None])
        labelled = torch.cat([labelled, unlabelled[doubt.argmax(), None]])

    error = rmse(model.predict(images[test]).mean, response[test])
    panel.scatter(*centres.T, c=response, s=8, cmap="coolwarm")
    panel.plot(*centres[labelled].T, "k.")
    panel.set(title=f"{kind.__name__}: RMSE {error:.2g}", xlabel="the spots' centres, with the labelled ones in black")
figure.savefig("neural_features.png")
