"""The one map between a core `Fit` and the GPyTorch modules that show it."""

from dataclasses import replace
from operator import attrgetter

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from hrk_torch.core.fitting.specification import Fit, NoiseState
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.noise.varying import Latent
from hrk_torch.core.posterior.prior import GradientModel, RationalDenominator
from hrk_torch.models.adapter.autograd import SEARCHED
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.modules.kernels import as_function
from hrk_torch.modules.noise import LatentNoise
from hrk_torch.modules.state import assign, own_tensors


def attach_noise(model: ModelState, state: NoiseState, kernel: str) -> None:
    """Give a model a tensor for each entry of its noise's state. A latent process gets its public module."""
    if (latent := Latent.within(state)) is not None:
        model.noise_module = LatentNoise(latent.sites, kernel)
    for name, value in state.items():
        if "/" not in name:
            model.register_buffer(name, value)
    model.noise_names = tuple(state)


def _noise_tensors(model: ModelState) -> NoiseState:
    return {name: attrgetter(name.replace("latent/", "noise_module."))(model) for name in model.noise_names}


def attach_gradients(model: ModelState, gradients: GradientModel) -> None:
    """Give a model a tensor for each field of the record."""
    for name, value in gradients._asdict().items():
        model.register_buffer(f"gradient_{name}", value.clone())


def _gradient_tensors(model: ModelState) -> GradientModel | None:
    if not hasattr(model, "gradient_directions"):
        return None
    return GradientModel(*(model.get_buffer(f"gradient_{name}") for name in GradientModel._fields))


def read_fit(model: ModelState) -> Fit:
    """Return the parameters that the modules hold now."""
    kernel = model.covar_module
    weights = kernel.scale.weights
    variance = kernel.outputscale
    denominator = None
    if kernel.anchors.numel():
        denominator = RationalDenominator(kernel.anchors, weights)
    else:
        variance = variance / weights[..., 0].square()
    ratio = model.log_nugget.exp()
    coefficients = model.mean_module.coefficients
    result = Fit(as_function(kernel.base_kernel), variance, ratio, coefficients, denominator)
    return replace(result, noise=_noise_tensors(model), gradients=_gradient_tensors(model))


def show_fit(model: ModelState, fit: Fit) -> None:
    """Write the parameters into the modules. Frozen ones stay as they are, to the last bit."""
    kernel = model.covar_module
    frozen = [
        (parameter, parameter.detach().clone()) for parameter in model.parameters() if not parameter.requires_grad
    ]
    if isinstance(fit.kernel, Stationary):  # any other was fitted in place
        kernel.base_kernel.set_values(fit.kernel)
    for name, tensor in _noise_tensors(model).items():
        assign(tensor, fit.noise[name])
    for tensor, value in zip(_gradient_tensors(model) or (), fit.gradients or (), strict=True):
        assign(tensor, value)
    if fit.denominator is None:
        kernel.scale.weights = torch.ones_like(fit.variance)[..., None]
        assign(kernel.anchors, kernel.anchors[..., :0, :])
    else:
        kernel.scale.weights = fit.denominator.weights
        assign(kernel.anchors, fit.denominator.anchors)
    assign(kernel.log_outputscale, fit.variance.log())
    assign(model.log_nugget, fit.ratio.log())
    assign(model.mean_module.coefficients, fit.coefficients)
    for parameter, value in frozen:
        assign(parameter, value)


def held(parameter: Tensor, value: Tensor) -> Tensor | None:
    """Return the value that a parameter stands for, if the parameter is frozen."""
    return None if parameter.requires_grad else value.detach()


def check_can_fit(model: ModelState) -> None:
    """Refuse the frozen parameters and the priors that a fit would have to ignore."""
    remedy = "Or train the parts of hrk_torch.modules in an ExactGP of your own."
    for name, parameter in model.named_parameters():
        if name.startswith(("mean_module", "noise_module")) and parameter.numel() and not parameter.requires_grad:
            raise UnsupportedError(
                f"{name} is integrated out, so it cannot be frozen. Unfreeze it. For a known mean, subtract it "
                f'and pass trend="zero"; for known noise, pass train_Yvar. {remedy}'
            )
    learns = any(p.requires_grad for p in (model.units.input_transform or nn.Identity()).parameters())
    if learns and not model.is_solved_exactly:
        raise UnsupportedError(
            "An input_transform with parameters cannot be fitted with neighbors. Fit it in a model of some of the "
            "runs, and pass it here after transform.requires_grad_(False)."
        )
    for name, *_ in model.named_priors():
        if not name.startswith(SEARCHED):
            raise UnsupportedError(
                f"The prior {name} cannot be used: only those on the base kernel and the input transform can. "
                f"Remove it. {remedy}"
            )


def keep_members(model: ModelState, indices: list[int]) -> None:
    """Keep the parameters of the given outputs, in place. The outputs are the last batch dimension."""
    kernel = model.covar_module
    leading = model.log_nugget.shape[:-1]
    where = (*[slice(None)] * len(leading), indices if len(indices) > 1 else indices[0])
    batched = [part for part in kernel.modules() if isinstance(part, Kernel) and part._batch_shape]  # noqa: SLF001
    noise: nn.Module = getattr(model, "noise_module", nn.Identity())
    for module in (model, kernel.scale, model.mean_module, noise, *batched):
        for _, tensor in own_tensors(module):
            if tensor.dtype != torch.long:
                assign(tensor, tensor[where])
    for part in batched:
        part.batch_shape = torch.Size([*leading, len(indices)] if len(indices) > 1 else leading)
