"""Campaigns on an external program, as a study file describes them."""

from hrk_torch.study.running import run_study

__all__ = ["run_study"]
