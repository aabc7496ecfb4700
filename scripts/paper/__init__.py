"""What the scripts for the paper's three experiments share."""
