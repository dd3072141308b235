"""Sequential experiments: ask and tell, the journal, running a simulator, and tables of runs."""

from hrk_torch.campaign.campaign import Campaign

__all__ = ["Campaign"]
