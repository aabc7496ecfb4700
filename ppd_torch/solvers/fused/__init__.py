"""Steps that run as fused passes of a back end. Each equals a plain step to rounding."""
