"""What the commands share: Hydra, and how they speak to the user."""
