"""The paper's method for any program: the Trainer, in stages of rising β."""
