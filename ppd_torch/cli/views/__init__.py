"""What the command makes for people to look at: contact sheets and the gallery."""
