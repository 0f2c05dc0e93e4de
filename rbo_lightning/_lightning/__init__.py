"""What `BilevelModule` does with a Trainer: its checks, its checkpoints, and the parts that it replaces."""
