"""Space-filling designs and representative subsets."""

from hrk_torch.designs.hypercubes import latin_hypercube, maxpro
from hrk_torch.designs.twinning import twin, twinned_candidates

__all__ = ["latin_hypercube", "maxpro", "twin", "twinned_candidates"]
