"""What torchsdp itself stores: checkpoints and results, in one versioned container."""
