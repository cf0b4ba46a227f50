"""Earlier releases had the dense eigenvalue proof here, and checks of platforms import it by this name."""

from .proofs.dense import factored_bound as factored_bound
