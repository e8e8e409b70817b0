"""The law of the loss over a horizon, ruin ignored."""
